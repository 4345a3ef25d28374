"""CPLEX through its Python package, whose free edition takes 1,000 variables and rows."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.backends.adapters import SQUARES_AND_ABSOLUTE, bad_option
from spatialfit.backends.mixed_integer import Answer, Limits, SizeLimit, SolverBackend
from spatialfit.errors import SolverError
from spatialfit.formulations.program import Program

_SIZE_LIMIT_CODE = 1016
_SOLVED = {1, 101, 102}
_INACCURATE = {5, 115}
_INFEASIBLE = {3, 4, 103, 119}
_STOPPED = {10, 11, 13, 104, 105, 106, 107, 108, 111, 112, 113, 114, 131, 132}


class CplexBackend(SolverBackend):
    solves = SQUARES_AND_ABSOLUTE
    description = "IBM CPLEX"
    requires = "cplex"

    def run(self, program: Program, limits: Limits) -> Answer:
        import cplex

        with cplex.Cplex() as model:
            for stream in ("log", "results", "warning", "error"):
                getattr(model, f"set_{stream}_stream")(None)
            _load(model, program)
            _configure(model, limits)
            aborter = model.use_aborter(cplex.Aborter())
            try:
                limits.watch(model.solve, aborter.abort)
            except cplex.exceptions.CplexSolverError as error:
                if error.args[2] == _SIZE_LIMIT_CODE:
                    raise SizeLimit(1000, 1000) from error
                raise SolverError(
                    f"CPLEX failed: {error}", remedy="Try another backend."
                ) from error
            return _answer(model.solution, bool(program.binary.any()))


def _load(model: Any, program: Program) -> None:
    lower, upper = (np.clip(x, -1e20, 1e20).tolist() for x in (program.lower, program.upper))
    types = "".join(np.where(program.binary, "B", "C")) if program.binary.any() else ""
    model.variables.add(obj=program.cost.tolist(), lb=lower, ub=upper, types=types)
    rows = [program.row(i) for i in range(len(program.row_names))]
    model.linear_constraints.add(rows, "".join(program.senses), program.limits.tolist())
    if program.quadratic.any():
        model.objective.set_quadratic((2 * program.quadratic).tolist())


def _configure(model: Any, limits: Limits) -> None:
    from cplex.exceptions import CplexError

    tolerances = model.parameters.mip.tolerances
    tolerances.integrality.set(0)
    tolerances.mipgap.set(limits.gap)
    tolerances.absmipgap.set(0)
    model.parameters.preprocessing.boundstrength.set(0)  # it can cut off a quadratic's optimum
    if math.isfinite(limits.seconds):
        model.parameters.timelimit.set(limits.seconds)
    for key, value in limits.options.items():
        try:
            parameter = reduce(getattr, key.split("."), model.parameters)
            parameter.set(parameter.type()(value))
        except (AttributeError, TypeError, ValueError, CplexError) as error:
            raise bad_option("CPLEX", key, value, "threads=2") from error


def _answer(solution: Any, mixed: bool) -> Answer:
    status = solution.get_status()
    if status in _INFEASIBLE:
        return Answer("infeasible")
    if status in _INACCURATE:  # with no bound, the grid is cut around this point and solved again
        return Answer("solved", np.array(solution.get_values()))
    if status not in _SOLVED | _STOPPED:
        raise SolverError(f"CPLEX ended with: {solution.get_status_string()}")
    x = np.array(solution.get_values()) if solution.is_primal_feasible() else None
    if mixed:
        bound = solution.MIP.get_best_objective()
    else:
        bound = solution.get_objective_value() if status in _SOLVED else 0.0
    return Answer("solved" if status in _SOLVED else "stopped", x, bound if bound < 1e20 else 0.0)
