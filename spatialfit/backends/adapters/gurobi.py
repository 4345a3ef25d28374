"""The backend for Gurobi.

Its free licence takes 2,000 variables and rows, but only 200 variables with a quadratic objective.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters.common import LINEAR_AND_QUADRATIC, bad_option, matches_any
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program

_SIZE_LIMIT_CODE = 10010
_SENSES = {"E": "=", "L": "<", "G": ">"}
LIMITS: dict[int, Limit] = {
    6: "objective",
    7: "iteration",
    8: "node",
    9: "time",
    10: "solution",
    15: "objective",
    16: "work",
    17: "memory",
}
HARMLESS = """
    threads seed *limit mipgap mipgapabs bestobjstop bestbdstop mipfocus method nodemethod
    numericfocus integralityfocus presolve heuristics *cuts cutpasses branchdir varbranch symmetry
    rins norel* improvestart* concurrent* nodefile* log* outputflag displayinterval
"""
# The last three are Gurobi's defaults, which a gurobi.env file in the folder could loosen.
TOLERANCES = {
    "IntFeasTol": 1e-9,
    "MIPGapAbs": 0,
    "Cutoff": math.inf,
    "OptimalityTol": 1e-6,
    "FeasibilityTol": 1e-6,
}


def _environment() -> Any:
    """A Gurobi environment that prints nothing. Making one checks the licence."""
    import gurobipy

    return gurobipy.Env(params={"OutputFlag": 0})


class GurobiBackend(SolverBackend):
    solves = LINEAR_AND_QUADRATIC
    description = "Gurobi"
    requires = "gurobipy"

    def unusable(self) -> str | None:
        if reason := super().unusable():
            return reason
        import gurobipy

        try:
            _environment().dispose()
        except gurobipy.GurobiError as error:
            return f"Gurobi has no valid licence ({error}). Renew it, or upgrade gurobipy"
        return None

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return matches_any(key, HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        import gurobipy
        from scipy import sparse

        with _environment() as environment, gurobipy.Model(env=environment) as model:
            kinds = np.where(program.binary, "B", "C")
            x = model.addMVar(len(kinds), lb=program.lower, ub=program.upper, vtype=kinds)
            senses = np.array([_SENSES[sense] for sense in program.senses])
            model.addMConstr(program.matrix, x, senses, program.limits)
            quadratic = sparse.diags(program.quadratic).tocsr() if program.quadratic.any() else None
            model.setMObjective(quadratic, program.cost, 0.0)
            _configure(model, limits)

            def progress(model: Any, where: int) -> None:
                if where == gurobipy.GRB.Callback.MIP:
                    limits.show(model.cbGet(gurobipy.GRB.Callback.MIP_OBJBND))

            try:
                limits.watch(lambda: model.optimize(progress), model.terminate)
            except gurobipy.GurobiError as error:
                raise translate_error(error, quadratic is not None) from error
            return replace(read_outcome(model), x=x.X if model.SolCount else None)


def translate_error(error: Exception, squares: bool = False) -> Exception:
    """Our exception for a `GurobiError`. `squares` is whether the objective was quadratic."""
    if getattr(error, "errno", None) == _SIZE_LIMIT_CODE:
        return SizeLimit(200 if squares else 2000, 2000)
    return SolverError(f"Gurobi failed: {error}")


def read_outcome(model: Any) -> Answer:
    """How a solve ended, and its bound, as an `Answer` without `x`."""
    from gurobipy import GRB

    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Answer("infeasible")
    if model.Status in (GRB.LOADED, GRB.UNBOUNDED, GRB.NUMERIC):
        raise SolverError(f"Gurobi ended with status {model.Status}")
    if model.Status == GRB.OPTIMAL:
        return Answer("solved", None, model.ObjBound if model.IsMIP else model.ObjVal)
    bound = getattr(model, "ObjBound", 0.0) if model.IsMIP else 0.0
    return Answer("stopped", None, bound, LIMITS.get(model.Status, ""))


def _configure(model: Any, limits: Limits) -> None:
    import gurobipy

    defaults = TOLERANCES | {"MIPGap": limits.gap, "TimeLimit": limits.seconds}
    for name, number in defaults.items():
        model.setParam(name, number)
    for key, value in limits.options.items():
        try:
            name, kind, *_ = model.getParamInfo(key)
            model.setParam(name, kind(value))
        except (TypeError, ValueError, gurobipy.GurobiError) as error:
            raise bad_option("Gurobi", key, value, "Threads=2") from error
