"""Any solver that PuLP knows, CBC by default. It uses what PuLP 3.3 and 4 have in common."""

from __future__ import annotations

import math
import warnings
from ast import literal_eval
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters import ABSOLUTE, bad_option
from spatialfit.backends.adapters.highs import HighsBackend
from spatialfit.backends.mixed_integer import Answer, Limits, SolverBackend
from spatialfit.errors import BackendError, SolverError
from spatialfit.formulations.program import Program

_OPTIMAL, _INFEASIBLE, _WITHIN_GAP = 1, -1, -7
_CBC = ("COIN_CMD", "PULP_CBC_CMD")


class PulpBackend(SolverBackend):
    solves = ABSOLUTE
    description = "CBC confirmed by HiGHS, or with --option solver=NAME another"
    requires = "pulp"

    def run(self, program: Program, limits: Limits) -> Answer:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # 3.3 announces version 4
            answer = _solve(program, limits)
        if limits.options.get("solver", _CBC[0]) not in _CBC or answer.state == "stopped":
            return answer
        # On about 1 in 100 small random programs CBC, old or new and under any options, calls a
        # wrong point optimal. So its proof is not taken: the bound is HiGHS's.
        seconds = max(limits.monitor.remaining, 0.01)
        second = HighsBackend().run(program, replace(limits, seconds=seconds, options={}))
        found = [each.x for each in (answer, second) if each.x is not None]
        return replace(second, x=min(found, key=program.objective, default=None))


def _solve(program: Program, limits: Limits) -> Answer:
    import pulp

    problem, x = _build(program)
    solver = _solver(limits)
    if limits.monitor.interrupted:
        return Answer("stopped")
    try:
        result = limits.watch(lambda: problem.solve(solver), lambda: None)
    except pulp.PulpSolverError as error:
        if limits.monitor.stop:  # Ctrl-C reaches a solver's own process too
            return Answer("stopped")
        raise SolverError(f"{solver.name} failed: {error}") from error
    status = int(getattr(result, "status", result))
    if status == _INFEASIBLE and not limits.monitor.stop:
        return Answer("infeasible")
    # Version 3 calls a solve that was stopped optimal, and tells the truth in sol_status.
    solved = status in (_OPTIMAL, _WITHIN_GAP) and getattr(problem, "sol_status", 1) == 1
    if not getattr(result, "has_solution", status == _OPTIMAL):
        return Answer("stopped")
    values = np.array([each.value() or 0.0 for each in x])
    if not solved or limits.monitor.stop:
        return Answer("stopped", values)
    # PuLP has no portable bound; a solve that finished is within the gap that it was given.
    return Answer("solved", values, program.objective(values) * (1 - limits.gap))


def _build(program: Program) -> tuple[Any, list[Any]]:
    """The program as a PuLP problem, and its variables."""
    import pulp

    problem = pulp.LpProblem("spatialfit")
    x = [
        problem.add_variable(
            name,
            lower if math.isfinite(lower) else None,
            upper if math.isfinite(upper) else None,
            cat="Integer" if binary else "Continuous",
        )
        for name, lower, upper, binary in zip(
            program.names, program.lower.tolist(), program.upper.tolist(), program.binary
        )
    ]
    problem += pulp.lpSum(cost * each for cost, each in zip(program.cost.tolist(), x) if cost)
    for index, (sense, limit) in enumerate(zip(program.senses, program.limits.tolist())):
        row = pulp.lpSum(value * x[column] for column, value in zip(*program.row(index)))
        problem += row == limit if sense == "E" else row <= limit if sense == "L" else row >= limit
    return problem, x


def _solver(limits: Limits) -> Any:
    import pulp

    options: dict[str, Any] = dict(limits.options)
    known = pulp.listSolvers()
    names = [options.pop("solver")] if "solver" in options else _CBC
    arguments: dict[str, Any] = {"msg": False, "gapRel": limits.gap}
    if math.isfinite(limits.seconds):
        arguments["timeLimit"] = max(limits.monitor.remaining, 0.01)
    for key, text in options.items():
        with suppress(ValueError, SyntaxError):
            options[key] = literal_eval(text)
    for name in (name for name in names if name in known):
        if name in _CBC:
            arguments |= {"gapAbs": 0, "options": ["integerTolerance 1e-9"]}
        elif name == "GLPK_CMD":  # it takes no gap, and solves to 0
            del arguments["gapRel"]
        try:
            solver = pulp.getSolver(name, **arguments | options)
        except TypeError as error:
            key = next(iter(options), "solver")
            raise bad_option(name, key, limits.options.get(key, name), "threads=2") from error
        if solver.available():
            return solver
    raise BackendError(
        f"PuLP cannot run the solver {names[0]} here",
        remedy=f"It can run: {', '.join(pulp.listSolvers(onlyAvailable=True))}. "
        "For CBC: pip install 'pulp[cbc]'.",
    )
