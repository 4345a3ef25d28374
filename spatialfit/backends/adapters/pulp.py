"""The backend for any solver that PuLP knows. It uses what PuLP 3.3 and 4 have in common.

PuLP gives no bound, and its status calls many stopped solves optimal. So both are read from
the solver itself, where PuLP drives it in this process. For a solver that runs as a command the
bound is HiGHS's. That also covers CBC, which on about 1 in 100 small random programs, old or
new and under any options, calls a wrong point optimal.
"""

from __future__ import annotations

import inspect
import math
import os
import tempfile
import warnings
from ast import literal_eval
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.backends.adapters import cplex, gurobi, highs, scip
from spatialfit.backends.adapters.common import (
    LINEAR,
    algebraic_rows,
    bad_option,
    finite_or_none,
    matches_any,
)
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import BackendError, SolverError
from spatialfit.mip.program import Program

_CBC = ("COIN_CMD", "PULP_CBC_CMD")  # PuLP's names for an installed CBC, and for its own copy
_OPTIMAL = 1
# Version 4's statuses. Version 3 has none for these.
_LIMITS: dict[int, Limit] = {-4: "time", -5: "memory", -6: "node", -8: "iteration", -9: "solution"}
_HARMLESS = """
    solver msg timelimit gaprel gapabs threads maxnodes logpath warmstart manageenv envoptions
"""


@dataclass(frozen=True)
class _LinkedSolver:
    """A solver that PuLP drives in this process, so that its own model can be read afterwards.

    Attributes:
        read_outcome: Reads the status and the bound from that model.
        harmless: The patterns of the solver's own options that leave its bound true.
        arguments: What PuLP is to pass on to it.
        abort: The name of the model's method that stops a solve, if it has one.
        translate_error: Gives our exception for one of the solver's.
    """

    read_outcome: Callable[[Any], Answer]
    harmless: str
    arguments: Mapping[str, object]
    abort: str = ""
    translate_error: Callable[[Exception], Exception] | None = None


_LINKED = {
    "CPLEX_PY": _LinkedSolver(
        cplex.read_outcome, cplex.HARMLESS, cplex.TOLERANCES, translate_error=cplex.translate_error
    ),
    "GUROBI": _LinkedSolver(
        gurobi.read_outcome,
        gurobi.HARMLESS,
        {**gurobi.TOLERANCES, "manageEnv": True},  # the shared environment prints a banner
        abort="terminate",
        translate_error=gurobi.translate_error,
    ),
    "HiGHS": _LinkedSolver(highs.read_outcome, highs.HARMLESS, highs.TOLERANCES),
    "SCIP_PY": _LinkedSolver(scip.read_outcome, harmless="", arguments={}),
}


class PulpBackend(SolverBackend):
    solves = LINEAR
    description = "CBC confirmed by HiGHS, or with --option solver=NAME another"
    requires = "pulp"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        linked = _LINKED.get(_solver_name(options))
        # The bound of a solver that runs as a command is never used, so no option can spoil it.
        return linked is None or matches_any(key, _HARMLESS + linked.harmless)

    def run(self, program: Program, limits: Limits) -> Answer:
        with warnings.catch_warnings(), _folder_without_spaces() as folder:
            warnings.simplefilter("ignore", DeprecationWarning)  # 3.3 announces version 4
            problem, variables = _build(program)
            solver = _make_solver(limits)
            solver.tmpDir = folder
            answer = _solve(problem, solver, limits)
            values = [variable.value() for variable in variables]
        if answer.state != "infeasible" and any(value is not None for value in values):
            answer = replace(answer, x=np.array([value or 0.0 for value in values]))
        return answer if solver.name in _LINKED else highs.with_highs_bound(answer, program, limits)


@contextmanager
def _folder_without_spaces() -> Iterator[str]:
    """A scratch folder with no space in its path: PuLP splits its commands at spaces."""
    places = (tempfile.gettempdir(), "/tmp", "/var/tmp")
    usable = (place for place in places if len(place.split()) == 1 and os.access(place, os.W_OK))
    parent = next(usable, os.curdir)
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        yield str(Path(parent, Path(folder).name))


def _solve(problem: Any, solver: Any, limits: Limits) -> Answer:
    """Run the solver, and return an `Answer` without `x`."""
    if limits.monitor.interrupted:
        return Answer("stopped")
    linked = _LINKED.get(solver.name)

    def abort() -> None:
        model = getattr(problem, "solverModel", None)  # PuLP sets it once the solve has begun
        if linked and (stop := getattr(model, linked.abort, None)):
            stop()

    result: Any = None
    try:
        result = limits.watch(lambda: highs.with_new_threads(lambda: problem.solve(solver)), abort)
    except Exception as error:  # each solver's own exceptions come through
        if limits.monitor.stop:  # Ctrl-C reaches a solver's own process too
            return Answer("stopped")
        status_unknown_to_pulp = linked and isinstance(error, KeyError)
        if not status_unknown_to_pulp:
            if linked and linked.translate_error:
                raise linked.translate_error(error) from error
            raise SolverError(f"{solver.name} failed: {error}") from error
    if linked:
        return linked.read_outcome(problem.solverModel)
    return _outcome_of_command(problem, int(getattr(result, "status", result)), limits.options)


def _outcome_of_command(problem: Any, status: int, options: Mapping[str, str]) -> Answer:
    """How a solver that ran as a command ended, by PuLP's `status`. It has no bound."""
    # Version 3 calls a solve that was stopped optimal, and tells the truth in sol_status.
    if status == _OPTIMAL and getattr(problem, "sol_status", _OPTIMAL) == _OPTIMAL:
        return Answer("solved")
    if status in _LIMITS:
        return Answer("stopped", limit=_LIMITS[status])
    # Nor does it name the limit. Unless the solve failed, that is the one which the user set.
    if status >= 0 and "maxNodes" in options:
        return Answer("stopped", limit="node")
    if status >= 0 and "timeLimit" in options:
        return Answer("stopped", limit="time")
    return Answer("stopped")


def _build(program: Program) -> tuple[Any, list[Any]]:
    """The program as a PuLP problem, and its variables."""
    import pulp

    problem = pulp.LpProblem("spatialfit")
    variables = [
        problem.add_variable(
            name,
            finite_or_none(lower),
            finite_or_none(upper),
            cat="Integer" if binary else "Continuous",
        )
        for name, lower, upper, binary in zip(
            program.names, program.lower.tolist(), program.upper.tolist(), program.binary
        )
    ]
    costs = zip(program.cost.tolist(), variables)
    problem += pulp.lpSum(cost * variable for cost, variable in costs if cost)
    for row in algebraic_rows(program, variables, pulp.lpSum):
        problem += row
    return problem, variables


def _solver_name(options: Mapping[str, str]) -> str:
    """The user's solver; or else CBC where there is one, and HiGHS where there is none."""
    import pulp

    if "solver" in options or "path" in options:
        return options.get("solver", _CBC[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for name in _CBC:
            if name in pulp.listSolvers() and pulp.getSolver(name, **_cbc_path(name)).available():
                return name
    return "HiGHS"


def _cbc_path(name: str) -> dict[str, Any]:
    """The argument that tells a solver where the `cbc` extra's executable is, if it needs one.

    PuLP 3 finds that by itself only in an environment that is activated.
    """
    with suppress(ImportError):
        if name == _CBC[0]:
            import cbcbox

            return {"path": cbcbox.cbc_bin_path()}
    return {}


def _make_solver(limits: Limits) -> Any:
    """PuLP's object for the solver that the options name, set up to keep to the limits."""
    import pulp

    name = _solver_name(limits.options)
    options = {key: _literal(text) for key, text in limits.options.items() if key != "solver"}
    if name in pulp.listSolvers():
        declared = inspect.signature(getattr(pulp, name)).parameters
        arguments = _default_arguments(name, limits, declared) | options
        try:
            if name == "GLPK_CMD" and "timeLimit" in arguments:  # it takes whole seconds only
                arguments["timeLimit"] = math.ceil(arguments["timeLimit"])
            if name == "HiGHS":
                _adapt_for_highs(arguments, declared)
            solver = pulp.getSolver(name, **arguments)
        except TypeError as error:  # it does not say which option; an undeclared one is likeliest
            suspects = [key for key in options if key not in declared] or list(options) or [""]
            key = suspects[0]
            raise bad_option(name, key, limits.options.get(key, ""), "threads=2") from error
        if solver.available():
            return solver
    raise BackendError(
        f"PuLP cannot run the solver {name} here",
        remedy=f"It can run: {', '.join(pulp.listSolvers(onlyAvailable=True))}. "
        "For CBC: pip install 'pulp[cbc]'.",
    )


def _literal(text: str) -> Any:
    """An option's text as the Python value that it spells, or else as it is."""
    try:
        return literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _default_arguments(name: str, limits: Limits, declared: Mapping[str, object]) -> dict[str, Any]:
    """Our own arguments for a solver whose class in PuLP has the `declared` parameters."""
    wanted: dict[str, Any] = {"msg": False, "gapRel": limits.gap, "gapAbs": 0}
    if math.isfinite(limits.seconds):
        wanted["timeLimit"] = limits.seconds
    if name in _CBC:
        wanted |= {"options": ["integerTolerance 1e-9"], **_cbc_path(name)}
    arguments = {key: value for key, value in wanted.items() if key in declared}
    if name in _LINKED:
        arguments |= _LINKED[name].arguments
    return arguments


def _adapt_for_highs(arguments: dict[str, Any], declared: Mapping[str, object]) -> None:
    """Rename CBC's node limit, as HiGHS stands in for CBC, and refuse what HiGHS would.

    PuLP itself passes over an option that HiGHS refuses.
    """
    import highspy

    if "maxNodes" in arguments:
        arguments["mip_max_nodes"] = arguments.pop("maxNodes")
    trial = highspy.Highs()
    trial.setOptionValue("output_flag", False)
    for key, value in arguments.items():
        if key not in declared and trial.setOptionValue(key, value) != highspy.HighsStatus.kOk:
            raise bad_option("HiGHS", key, value, "threads=2")
