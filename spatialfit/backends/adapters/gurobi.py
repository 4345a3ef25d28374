"""Gurobi, whose free licence takes 2,000 variables and rows, and 200 variables for squares."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialfit.backends.adapters import SQUARES_AND_ABSOLUTE, bad_option
from spatialfit.backends.mixed_integer import Answer, Limits, SizeLimit, SolverBackend
from spatialfit.errors import SolverError
from spatialfit.formulations.program import Program

_SIZE_LIMIT_CODE = 10010


def _environment() -> Any:
    import gurobipy

    return gurobipy.Env(params={"OutputFlag": 0})


class GurobiBackend(SolverBackend):
    solves = SQUARES_AND_ABSOLUTE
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

    def run(self, program: Program, limits: Limits) -> Answer:
        import gurobipy
        from scipy import sparse

        with _environment() as environment, gurobipy.Model(env=environment) as model:
            kinds = np.where(program.binary, "B", "C")
            x = model.addMVar(len(kinds), lb=program.lower, ub=program.upper, vtype=kinds)
            senses = np.array([{"E": "=", "L": "<", "G": ">"}[s] for s in program.senses])
            model.addMConstr(program.matrix, x, senses, program.limits)
            quadratic = sparse.diags(program.quadratic).tocsr() if program.quadratic.any() else None
            model.setMObjective(quadratic, program.cost, 0.0)
            _configure(model, limits)
            try:
                limits.watch(model.optimize, model.terminate)
            except gurobipy.GurobiError as error:
                if error.errno == _SIZE_LIMIT_CODE:
                    raise SizeLimit(2000 if quadratic is None else 200, 2000) from error
                raise SolverError(f"Gurobi failed: {error}") from error
            codes = gurobipy.GRB
            if model.Status in (codes.INFEASIBLE, codes.INF_OR_UNBD):
                return Answer("infeasible")
            if model.Status in (codes.UNBOUNDED, codes.NUMERIC):
                raise SolverError(f"Gurobi ended with status {model.Status}")
            solved = model.Status == codes.OPTIMAL
            bound = model.ObjBound if model.IsMIP else model.ObjVal if solved else 0.0
            return Answer("solved" if solved else "stopped", x.X if model.SolCount else None, bound)


def _configure(model: Any, limits: Limits) -> None:
    import gurobipy

    ours = {"IntFeasTol": 1e-9, "MIPGap": limits.gap, "MIPGapAbs": 0, "TimeLimit": limits.seconds}
    for name, number in ours.items():
        model.setParam(name, number)
    for key, value in limits.options.items():
        try:
            name, kind, *_ = model.getParamInfo(key)
            model.setParam(name, kind(value))
        except (TypeError, ValueError, gurobipy.GurobiError) as error:
            raise bad_option("Gurobi", key, value, "Threads=2") from error
