"""Any solver that PuLP knows. It uses what PuLP 3.3 and 4 have in common.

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

from spatialfit.backends.adapters import ABSOLUTE, among, bad_option, cplex, gurobi, highs, scip
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import BackendError, SolverError
from spatialfit.mip.program import Program

_CBC = ("COIN_CMD", "PULP_CBC_CMD")
_OPTIMAL = 1
# Version 4's statuses. Version 3 has none for these.
_LIMITS: dict[int, Limit] = {-4: "time", -5: "memory", -6: "node", -8: "iteration", -9: "solution"}
_HARMLESS = """
    solver msg timelimit gaprel gapabs threads maxnodes logpath warmstart manageenv envoptions
"""


@dataclass(frozen=True)
class _Linked:
    """A solver that PuLP drives in this process, and whose own model it leaves behind."""

    verdict: Callable[[Any], Answer]
    harmless: str
    arguments: Mapping[str, object]
    abort: str = ""  # the model's method that stops a solve, if it has one
    failure: Callable[[Exception], Exception] | None = None


_LINKED = {
    "CPLEX_PY": _Linked(cplex.verdict, cplex.HARMLESS, cplex.TIGHTEST, "", cplex.failure),
    "GUROBI": _Linked(
        gurobi.verdict,
        gurobi.HARMLESS,
        {**gurobi.TIGHTEST, "manageEnv": True},  # the shared environment prints a banner
        "terminate",
        gurobi.failure,
    ),
    "HiGHS": _Linked(highs.verdict, highs.HARMLESS, highs.TIGHTEST),
    "SCIP_PY": _Linked(scip.verdict, "", {}),
}


class PulpBackend(SolverBackend):
    solves = ABSOLUTE
    description = "CBC confirmed by HiGHS, or with --option solver=NAME another"
    requires = "pulp"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        linked = _LINKED.get(_name(options))
        return linked is None or among(key, _HARMLESS + linked.harmless)

    def run(self, program: Program, limits: Limits) -> Answer:
        with warnings.catch_warnings(), _plain_folder() as folder:
            warnings.simplefilter("ignore", DeprecationWarning)  # 3.3 announces version 4
            problem, x = _build(program)
            solver = _solver(limits)
            solver.tmpDir = folder
            answer = _solve(problem, solver, limits)
            values = [each.value() for each in x]
        if answer.state != "infeasible" and any(value is not None for value in values):
            answer = replace(answer, x=np.array([value or 0.0 for value in values]))
        return answer if solver.name in _LINKED else highs.confirmed(answer, program, limits)


@contextmanager
def _plain_folder() -> Iterator[str]:
    """A scratch folder with no space in its path: PuLP splits its commands at spaces."""
    places = (tempfile.gettempdir(), "/tmp", "/var/tmp")
    plain = (x for x in places if len(x.split()) == 1 and os.access(x, os.W_OK))
    parent = next(plain, os.curdir)
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        yield str(Path(parent, Path(folder).name))


def _solve(problem: Any, solver: Any, limits: Limits) -> Answer:
    linked = _LINKED.get(solver.name)
    result: Any = None
    if limits.monitor.interrupted:
        return Answer("stopped")

    def abort() -> None:
        if linked and (stop := getattr(getattr(problem, "solverModel", None), linked.abort, None)):
            stop()

    try:
        result = limits.watch(lambda: highs.afresh(lambda: problem.solve(solver)), abort)
    except Exception as error:  # each solver's own exceptions come through
        if limits.monitor.stop:  # Ctrl-C reaches a solver's own process too
            return Answer("stopped")
        if not (linked and isinstance(error, KeyError)):  # a status that PuLP has no word for
            other = SolverError(f"{solver.name} failed: {error}")
            raise (linked.failure(error) if linked and linked.failure else other) from error
    if linked:
        return linked.verdict(problem.solverModel)
    status = int(getattr(result, "status", result))
    # Version 3 calls a solve that was stopped optimal, and tells the truth in sol_status.
    if status == _OPTIMAL and getattr(problem, "sol_status", _OPTIMAL) == _OPTIMAL:
        return Answer("solved")
    asked: dict[str, Limit] = {"maxNodes": "node", "timeLimit": "time"}
    limit: Limit = next((asked[key] for key in asked if key in limits.options), "")
    return Answer("stopped", limit=_LIMITS.get(status, limit if status >= 0 else ""))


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


def _name(options: Mapping[str, str]) -> str:
    """The user's solver; or else CBC where there is one, and HiGHS where there is none."""
    import pulp

    if "solver" in options or "path" in options:
        return options.get("solver", _CBC[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        known = (name for name in _CBC if name in pulp.listSolvers())
        return next((x for x in known if pulp.getSolver(x, **_located(x)).available()), "HiGHS")


def _located(name: str) -> dict[str, Any]:
    """PuLP 3 finds the `cbc` extra's executable only in an environment that is activated."""
    with suppress(ImportError):
        if name == _CBC[0]:
            import cbcbox

            return {"path": cbcbox.cbc_bin_path()}
    return {}


def _solver(limits: Limits) -> Any:
    import pulp

    name = _name(limits.options)
    options: dict[str, Any] = {k: text for k, text in limits.options.items() if k != "solver"}
    for key, text in options.items():
        with suppress(ValueError, SyntaxError):
            options[key] = literal_eval(text)
    if name in pulp.listSolvers():
        declared = inspect.signature(getattr(pulp, name)).parameters
        wanted: dict[str, Any] = {"msg": False, "gapRel": limits.gap, "gapAbs": 0}
        if math.isfinite(limits.seconds):
            wanted["timeLimit"] = limits.seconds
        if name in _CBC:
            wanted |= {"options": ["integerTolerance 1e-9"], **_located(name)}
        arguments = {key: value for key, value in wanted.items() if key in declared}
        arguments |= {**(_LINKED[name].arguments if name in _LINKED else {}), **options}
        try:
            if name == "GLPK_CMD" and "timeLimit" in arguments:  # it takes whole seconds only
                arguments["timeLimit"] = math.ceil(arguments["timeLimit"])
            if name == "HiGHS":
                _check_for_highs(arguments, declared)
            solver = pulp.getSolver(name, **arguments)
        except TypeError as error:
            key = next((key for key in options if key not in declared), next(iter(options), ""))
            raise bad_option(name, key, limits.options.get(key, ""), "threads=2") from error
        if solver.available():
            return solver
    raise BackendError(
        f"PuLP cannot run the solver {name} here",
        remedy=f"It can run: {', '.join(pulp.listSolvers(onlyAvailable=True))}. "
        "For CBC: pip install 'pulp[cbc]'.",
    )


def _check_for_highs(arguments: dict[str, Any], declared: Mapping[str, object]) -> None:
    """PuLP passes over what HiGHS refuses. CBC's node limit is kept, as HiGHS stands in for it."""
    import highspy

    if "maxNodes" in arguments:
        arguments["mip_max_nodes"] = arguments.pop("maxNodes")
    trial = highspy.Highs()
    trial.setOptionValue("output_flag", False)
    for key, value in arguments.items():
        if key not in declared and trial.setOptionValue(key, value) != highspy.HighsStatus.kOk:
            raise bad_option("HiGHS", key, value, "threads=2")
