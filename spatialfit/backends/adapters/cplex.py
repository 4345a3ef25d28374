"""The backend for CPLEX, through its Python package.

Its free edition takes 1,000 variables and rows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, Literal

import numpy as np

from spatialfit.backends.adapters.common import LINEAR_AND_QUADRATIC, bad_option, matches_any
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program

_SIZE_LIMIT_CODE = 1016
# CPLEX's solution statuses.
_SOLVED = {1, 101, 102}
_INACCURATE = {5, 115}  # optimal when scaled, but a little infeasible when not
_INFEASIBLE = {3, 4, 103, 119}
_STATUSES_BY_LIMIT: dict[Limit, tuple[int, ...]] = {
    "time": (11, 107, 108),
    "node": (105, 106),
    "solution": (104,),
    "iteration": (10,),
    "work": (25, 131, 132),
    "memory": (111, 112),
    "objective": (12, 21, 22),
    "": (13, 113, 114),
}
LIMITS = {status: limit for limit, statuses in _STATUSES_BY_LIMIT.items() for status in statuses}
HARMLESS = """
    threads parallel randomseed timelimit dettimelimit clocktype workmem workdir emphasis.*
    lpmethod qpmethod mip.strategy.* mip.limits.* mip.cuts.* mip.display mip.interval
    mip.tolerances.mipgap mip.tolerances.absmipgap
"""
TOLERANCES = {
    "mip.tolerances.integrality": 0,
    "mip.tolerances.absmipgap": 0,
    "preprocessing.boundstrength": 0,  # it can cut off a quadratic's optimum
}
_INFINITY = 1e20  # CPLEX's own


class CplexBackend(SolverBackend):
    solves = LINEAR_AND_QUADRATIC
    description = "IBM CPLEX"
    requires = "cplex"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return matches_any(key, HARMLESS)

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
                raise translate_error(error) from error
            answer = read_outcome(model)
            solution = model.solution
            has_solution = solution.is_primal_feasible() or solution.get_status() in _INACCURATE
            return replace(answer, x=np.array(solution.get_values()) if has_solution else None)


def translate_error(error: Exception) -> Exception:
    """Our exception for a `CplexSolverError`, whose third argument is its code."""
    if error.args[2:] == (_SIZE_LIMIT_CODE,):
        return SizeLimit(1000, 1000)
    return SolverError(f"CPLEX failed: {error}", remedy="Try another backend.")


def _load(model: Any, program: Program) -> None:
    lower, upper = np.clip([program.lower, program.upper], -_INFINITY, _INFINITY).tolist()
    types = "".join(np.where(program.binary, "B", "C")) if program.binary.any() else ""
    model.variables.add(obj=program.cost.tolist(), lb=lower, ub=upper, types=types)
    rows = [program.row(i) for i in range(len(program.row_names))]
    model.linear_constraints.add(rows, "".join(program.senses), program.limits.tolist())
    if program.quadratic.any():
        model.objective.set_quadratic((2 * program.quadratic).tolist())


def _configure(model: Any, limits: Limits) -> None:
    from cplex.callbacks import MIPInfoCallback
    from cplex.exceptions import CplexError

    class _CplexProgress(MIPInfoCallback):  # type: ignore[misc]
        def __call__(self) -> None:
            limits.show(self.get_best_objective_value())

    model.register_callback(_CplexProgress)
    defaults: dict[str, Any] = TOLERANCES | {"mip.tolerances.mipgap": limits.gap}
    if math.isfinite(limits.seconds):
        defaults["timelimit"] = limits.seconds
    for key, value in (defaults | dict(limits.options)).items():
        try:
            parameter = reduce(getattr, key.split("."), model.parameters)
            parameter.set(parameter.type()(value))
        except (AttributeError, TypeError, ValueError, CplexError) as error:
            raise bad_option("CPLEX", key, value, "threads=2") from error


def read_outcome(model: Any) -> Answer:
    """How a solve ended, and its bound, as an `Answer` without `x`."""
    solution = model.solution
    status = solution.get_status()
    if status in _INFEASIBLE:
        return Answer("infeasible")
    if status in _INACCURATE:  # with no bound, the search branches around this point
        return Answer("solved")
    if status not in _SOLVED and status not in LIMITS:
        raise SolverError(f"CPLEX ended with: {solution.get_status_string()}")
    if model.get_problem_type() in (model.problem_type.MILP, model.problem_type.MIQP):
        bound = solution.MIP.get_best_objective()
    else:
        bound = solution.get_objective_value() if status in _SOLVED else 0.0
    state: Literal["solved", "stopped"] = "solved" if status in _SOLVED else "stopped"
    return Answer(state, None, bound if bound < _INFINITY else 0.0, LIMITS.get(status, ""))
