"""AMPL through amplpy, on the same .mod and .dat that `spatialfit compile` writes."""

from __future__ import annotations

import io
import math
import re
import tempfile
from collections.abc import Mapping
from contextlib import closing, redirect_stderr, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.backends.adapters import SQUARES_AND_ABSOLUTE, among
from spatialfit.backends.adapters.highs import confirmed
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit
from spatialfit.errors import BackendError, SolverError, UsageError
from spatialfit.mip.program import Program
from spatialfit.mip.writers.ampl import CPLEX_OPTIONS, write

_ACTIVATE = "python -m amplpy.modules activate LICENCE-UUID"
_INSTALL = f"python -m amplpy.modules install cplex, then {_ACTIVATE}"
_HARMLESS = """
    solver *threads *seed lim:* timelim* time_limit nodes nodelim* maxnodes sollimit mip:gap*
    mipgap* absmipgap mip_rel_gap mip_abs_gap ratiogap *outlev *display *logfile *timing
    *mipfocus *mipemphasis *nodefile*
"""
# Result codes by limit. Drivers built on AMPL's MP library share one table.
_MP_CODES: dict[Limit, tuple[int, ...]] = {
    "time": (402, 472),
    "iteration": (403, 473),
    "node": (404, 474),
    "objective": (405, 475, 477),
    "solution": (408,),
    "work": (409, 479),
    "memory": (410, 480),
}
_OLD_CPLEX_CODES: dict[Limit, tuple[int, ...]] = {
    "time": (403, 404, 411, 422),
    "iteration": (401, 402),
    "node": (410, 421),
    "objective": (400, 405, 406),
    "solution": (420,),
    "work": (440, 441),
    "memory": (412, 413, 423, 424),
}


@dataclass(frozen=True)
class _Driver:
    """A solver's words for the relative gap and for returning its bound, if it has any."""

    gap: str = "mipgap"
    bound: str = "bestbound=1"
    tightest: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[Limit, tuple[int, ...]] = field(default_factory=lambda: _MP_CODES)


_OLD_CPLEX = _Driver(bound="bestbound", tightest=CPLEX_OPTIONS, codes=_OLD_CPLEX_CODES)
# The drivers that may answer to a name, tried in turn: `cplex` is the older one in an older AMPL.
_DRIVERS = {
    "cplex": (_Driver(tightest=CPLEX_OPTIONS), _OLD_CPLEX),
    "cplexasl": (_OLD_CPLEX,),
    "gurobi": (_Driver(tightest={"intfeastol": "1e-9", "mipgapabs": "0"}),),
    "highs": (_Driver("mip_rel_gap", tightest={"intfeastol": "1e-7", "mip_abs_gap": "0"}),),
    "scip": (_Driver("lim:gap"),),
    "cbc": (_Driver("ratioGap", "", {"integerTolerance": "1e-9"}),),
}
_OTHERS = (_Driver(), _Driver("", ""))
_QUADRATIC = ("cplex", "cplexasl", "gurobi", "xpress", "copt", "mosek")


def _errors() -> tuple[type[Exception], ...]:
    """What amplpy turns the errors of AMPL's library into, but for a licence's SystemError."""
    import amplpy

    return amplpy.AMPLException, RuntimeError, OSError, TypeError, ValueError, KeyError


def _start() -> Any:
    import amplpy

    class Lenient(amplpy.ErrorHandler):  # type: ignore[misc]
        """The default handler raises on warnings too."""

        def error(self, exception: BaseException) -> None:
            raise exception

        def warning(self, exception: BaseException) -> None:
            pass

    with redirect_stderr(io.StringIO()):  # our message replaces its banner of advice
        ampl = amplpy.AMPL()
    ampl.set_error_handler(Lenient())
    return ampl


class AmplBackend(SolverBackend):
    solves = SQUARES_AND_ABSOLUTE
    description = "AMPL with CPLEX, or with --option solver=NAME"
    requires = "amplpy"
    formulation = "glover"

    def unusable(self) -> str | None:
        if reason := super().unusable():
            return reason
        try:
            _start().close()
        except SystemError as error:
            return f"AMPL's licence is not valid ({str(error).strip()}). Run: {_ACTIVATE}"
        except (RuntimeError, ImportError, OSError):
            return f"AMPL is not installed, or has no licence. Run: {_INSTALL}"
        return None

    def quadratic(self, options: Mapping[str, str]) -> bool:
        return _solver(options) in _QUADRATIC

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return among(key, _HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        solver = _solver(limits.options)
        with tempfile.TemporaryDirectory() as folder:
            files = write(program, Path(folder) / "fit.mod")
            failures = []
            for driver in _DRIVERS.get(solver, _OTHERS):
                try:
                    return _solve(files, program, solver, driver, limits)
                except SolverError as error:  # perhaps over an option that this driver lacks
                    failures.append(error)
            raise failures[0]


def _solver(options: Mapping[str, str]) -> str:
    solver = options.get("solver", "cplex")
    if not re.fullmatch(r"[A-Za-z]\w*", solver):
        raise UsageError(f"--option solver={solver}", remedy="Give a name such as gurobi.")
    return solver


def _solve(
    files: list[Path], program: Program, solver: str, driver: _Driver, limits: Limits
) -> Answer:
    # A driver under a second name may read the options of its first.
    names = {f"{name}_options" for name in (solver, solver.removesuffix("asl"))}
    try:
        with closing(_start()) as ampl:
            ampl.read(str(files[0]))
            ampl.read_data(str(files[1]))
            options = dict.fromkeys(names, _options(driver, limits))
            log = ampl.solve(solver=solver, return_output=True, **options)
            code = int(ampl.solve_result_num)
            if not (0 <= code < 300 or 400 <= code < 500):
                raise _failure(solver, f"{log} (result {code})")
            answer, proven = _answer(ampl, program, driver, code)
    except SystemError as error:
        message = f"AMPL's licence is not valid: {str(error).strip()}"
        raise BackendError(message, remedy=f"Run: {_ACTIVATE}") from error
    except _errors() as error:
        raise _failure(solver, str(error)) from error
    if proven:
        return answer
    if program.quadratic.any():
        raise BackendError(
            f"AMPL's '{solver}' returned no bound, so nothing is proven",
            remedy="Use --option solver=highs, or another backend.",
        )
    return confirmed(answer, program, limits)


def _answer(ampl: Any, program: Program, driver: _Driver, code: int) -> tuple[Answer, bool]:
    """The answer, and whether it stands without a second solver's bound."""
    limit: Limit = next((name for name, codes in driver.codes.items() if code in codes), "")
    if 200 <= code < 300 or 450 <= code < 470:
        return Answer("infeasible"), bool(driver.bound)
    if code >= 470:
        return Answer("stopped", limit=limit), True
    x = np.zeros(len(program.names))
    for (choice, index), value in ampl.get_variable("w").get_values().to_dict().items():
        x[program.selectors[int(choice) - 1][int(index) - 1]] = value
    answer = Answer("solved" if code < 200 else "stopped", x, limit=limit)
    if 100 <= code < 200:  # "solved?", which proves nothing
        return answer, True
    if not program.selectors:
        return replace(answer, bound=float(ampl.get_value("misfit")) * (code < 100)), True
    with suppress(*_errors()):  # a driver may take the option and still return no suffix
        if driver.bound and math.isfinite(bound := float(ampl.get_value("misfit.bestbound"))):
            return replace(answer, bound=bound), True
    return answer, answer.state == "stopped"


def _options(driver: _Driver, limits: Limits) -> str:
    options = dict(driver.tightest) | ({driver.gap: f"{limits.gap:g}"} if driver.gap else {})
    if math.isfinite(limits.seconds):
        options["timelimit"] = str(math.ceil(limits.seconds))
    for key, value in limits.options.items():
        if not re.fullmatch(r"[\w:.-]+", key) or not re.fullmatch(
            r"""\S*|"[^"]*"|'[^']*'""", value
        ):
            remedy = "Give each option by itself, and put a value with spaces in quotes."
            raise UsageError(f"--option {key}={value}", remedy=remedy)
        if key != "solver":
            options[key] = value
    return " ".join([*(f"{key}={value}" for key, value in options.items()), driver.bound]).strip()


def _failure(solver: str, text: str) -> Exception:
    if size := re.search(r"limited to (\d+) variables.*?(\d+) constraints", text, re.DOTALL):
        return SizeLimit(int(size[1]), int(size[2]))
    if re.search(r"(?i)cannot (find|invoke)|licen[sc]e", text):
        remedy = f"Run: {_INSTALL.replace('cplex', solver)}"
        return BackendError(f"AMPL cannot run '{solver}': {text.strip()}", remedy=remedy)
    return SolverError(f"AMPL failed: {text.strip()}")
