"""The backend for SCIP, which needs no licence.

SCIP takes a quadratic objective, but solves squares faster as tangent cuts, so it gets those.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters.common import (
    LINEAR,
    algebraic_rows,
    bad_option,
    finite_or_none,
    matches_any,
)
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program

LIMITS: dict[str, Limit] = {
    "timelimit": "time",
    "nodelimit": "node",
    "totalnodelimit": "node",
    "stallnodelimit": "node",
    "sollimit": "solution",
    "bestsollimit": "solution",
    "restartlimit": "work",
    "memlimit": "memory",
    "primallimit": "objective",
    "duallimit": "objective",
}
HARMLESS = """
    limits/* randomization/* heuristics/* branching/* nodeselection/* display/* timing/*
    parallel/* lp/threads separating/max* separating/*/freq
"""
# This is also the integrality tolerance. SCIP's LP solver cannot follow a finer one.
TOLERANCES = {"numerics/feastol": 1e-7}
_INFINITY = 1e20  # SCIP's own


class ScipBackend(SolverBackend):
    solves = LINEAR
    description = "SCIP; needs no licence"
    requires = "pyscipopt"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return matches_any(key, HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        import pyscipopt

        model = pyscipopt.Model()
        model.hideOutput()
        variables = _load(model, program)
        _configure(model, limits)
        events = [pyscipopt.SCIP_EVENTTYPE.NODEBRANCHED]
        model.attachEventHandlerCallback(lambda scip, _: limits.show(scip.getDualbound()), events)
        try:
            limits.watch(model.optimizeNogil, model.interruptSolve)
        except Exception as error:  # PySCIPOpt raises nothing more specific
            raise SolverError(f"SCIP failed: {error}", remedy="Try another backend.") from error
        x = np.array(list(map(model.getVal, variables))) if model.getNSols() else None
        return replace(read_outcome(model), x=x)


def read_outcome(model: Any) -> Answer:
    """How a solve ended, and its bound, as an `Answer` without `x`."""
    status = model.getStatus()
    if status in ("infeasible", "inforunbd"):
        return Answer("infeasible")
    bound = max(model.getDualbound(), 0.0)
    if status in ("optimal", "gaplimit"):
        return Answer("solved", None, bound)
    return Answer("stopped", None, bound, LIMITS.get(status, ""))


def _load(model: Any, program: Program) -> list[Any]:
    """Put the program into a SCIP model, and return its variables."""
    from pyscipopt import quicksum

    variables = [
        model.addVar(
            vtype="B" if binary else "C",
            lb=finite_or_none(lower),
            ub=finite_or_none(upper),
            obj=cost,
        )
        for lower, upper, binary, cost in zip(
            program.lower, program.upper, program.binary, program.cost
        )
    ]
    for row in algebraic_rows(program, variables, quicksum):
        model.addCons(row)
    return variables


def _configure(model: Any, limits: Limits) -> None:
    model.setParams(TOLERANCES)
    model.setParam("limits/gap", limits.gap)
    model.setParam("limits/time", min(limits.seconds, _INFINITY))
    model.setParam("misc/catchctrlc", False)
    for key, value in limits.options.items():
        try:
            kind = type(model.getParam(key))
            model.setParam(key, value.lower() in ("1", "true") if kind is bool else kind(value))
        except (LookupError, ValueError) as error:
            raise bad_option("SCIP", key, value, "limits/nodes=1000") from error
