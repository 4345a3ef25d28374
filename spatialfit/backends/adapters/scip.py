"""SCIP, which needs no licence. It solves squares faster as tangent cuts than as they are."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters import ABSOLUTE, among, bad_option
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program

_LIMITS: dict[str, Limit] = {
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


class ScipBackend(SolverBackend):
    solves = ABSOLUTE
    description = "SCIP; needs no licence"
    requires = "pyscipopt"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return among(key, HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        import pyscipopt

        model = pyscipopt.Model()
        model.hideOutput()
        x = _load(model, program)
        _configure(model, limits)
        events = [pyscipopt.SCIP_EVENTTYPE.NODEBRANCHED]
        model.attachEventHandlerCallback(lambda own, _: limits.show(own.getDualbound()), events)
        try:
            limits.watch(model.optimizeNogil, model.interruptSolve)
        except Exception as error:  # PySCIPOpt raises nothing more specific
            raise SolverError(f"SCIP failed: {error}", remedy="Try another backend.") from error
        values = np.array([model.getVal(each) for each in x]) if model.getNSols() else None
        return replace(verdict(model), x=values)


def verdict(model: Any) -> Answer:
    """How a solve ended, and its bound."""
    status = model.getStatus()
    if status in ("infeasible", "inforunbd"):
        return Answer("infeasible")
    bound = max(model.getDualbound(), 0.0)
    if status in ("optimal", "gaplimit"):
        return Answer("solved", None, bound)
    return Answer("stopped", None, bound, _LIMITS.get(status, ""))


def _load(model: Any, program: Program) -> list[Any]:
    from pyscipopt import quicksum

    x = [
        model.addVar(
            vtype="B" if binary else "C",
            lb=lower if math.isfinite(lower) else None,
            ub=upper if math.isfinite(upper) else None,
            obj=cost,
        )
        for lower, upper, binary, cost in zip(
            program.lower, program.upper, program.binary, program.cost
        )
    ]
    for index, (sense, limit) in enumerate(zip(program.senses, program.limits)):
        row = quicksum(value * x[column] for column, value in zip(*program.row(index)))
        model.addCons(
            row == limit if sense == "E" else row <= limit if sense == "L" else row >= limit
        )
    return x


def _configure(model: Any, limits: Limits) -> None:
    # feastol is also the integrality tolerance. Below this, SCIP's LP solver cannot follow it.
    model.setParam("numerics/feastol", 1e-7)
    model.setParam("limits/gap", limits.gap)
    model.setParam("limits/time", min(limits.seconds, 1e20))
    model.setParam("misc/catchctrlc", False)
    for key, value in limits.options.items():
        try:
            kind = type(model.getParam(key))
            model.setParam(key, value.lower() in ("1", "true") if kind is bool else kind(value))
        except (LookupError, ValueError) as error:
            raise bad_option("SCIP", key, value, "limits/nodes=1000") from error
