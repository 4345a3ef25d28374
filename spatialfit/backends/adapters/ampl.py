"""The backend for AMPL, through amplpy.

It solves the same .mod and .dat files that `spatialfit compile` writes.
"""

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

from spatialfit.backends.adapters.common import LINEAR_AND_QUADRATIC, matches_any
from spatialfit.backends.adapters.highs import with_highs_bound
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit
from spatialfit.errors import BackendError, SolverError, UsageError
from spatialfit.mip.program import Program
from spatialfit.mip.writers.ampl import CPLEX_OPTIONS, write

_ACTIVATE = "python -m amplpy.modules activate LICENCE-UUID"
_INSTALL = f"python -m amplpy.modules install cplex, then {_ACTIVATE}"
# The user's options that leave a bound true, under the names that any driver has for them.
_HARMLESS = """
    solver *threads *seed lim:* timelim* time_limit nodes nodelim* maxnodes sollimit mip:gap*
    mipgap* absmipgap mip_rel_gap mip_abs_gap ratiogap *outlev *display *logfile *timing
    *mipfocus *mipemphasis *nodefile*
"""
_OPTION_KEY = r"[\w:.-]+"
_OPTION_VALUE = r"""\S*|"[^"]*"|'[^']*'"""  # one word, or quoted: it cannot hide a second option
# AMPL's result codes. Any other is a failure.
_SOLVED = range(100)
_PERHAPS_SOLVED = range(100, 200)
_INFEASIBLE = range(200, 300)
_STOPPED = range(400, 500)  # at a limit; the next two are within it
_INFEASIBLE_OR_UNBOUNDED = range(450, 470)
_STOPPED_WITHOUT_SOLUTION = range(470, 500)
# The codes of each limit. Drivers built on AMPL's MP library share one table.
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
    """How to speak to a driver, the program through which AMPL runs one solver.

    Attributes:
        gap: The name of its option for the relative gap; empty if it has none.
        bound: The option that makes it return its bound; empty if it has none.
        tolerances: The options without which that bound cannot be trusted.
        codes: Its result codes for each limit.
    """

    gap: str = "mipgap"
    bound: str = "bestbound=1"
    tolerances: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[Limit, tuple[int, ...]] = field(default_factory=lambda: _MP_CODES)


_OLD_CPLEX = _Driver(bound="bestbound", tolerances=CPLEX_OPTIONS, codes=_OLD_CPLEX_CODES)
# The drivers that may answer to a name, tried in turn: `cplex` is the older one in an older AMPL.
_DRIVERS = {
    "cplex": (_Driver(tolerances=CPLEX_OPTIONS), _OLD_CPLEX),
    "cplexasl": (_OLD_CPLEX,),
    "gurobi": (_Driver(tolerances={"intfeastol": "1e-9", "mipgapabs": "0"}),),
    "highs": (_Driver(gap="mip_rel_gap", tolerances={"intfeastol": "1e-7", "mip_abs_gap": "0"}),),
    "scip": (_Driver(gap="lim:gap"),),
    "cbc": (_Driver(gap="ratioGap", bound="", tolerances={"integerTolerance": "1e-9"}),),
}
_GENERIC_DRIVERS = (_Driver(), _Driver(gap="", bound=""))  # for any other solver
_QUADRATIC_SOLVERS = ("cplex", "cplexasl", "gurobi", "xpress", "copt", "mosek")


def _ampl_errors() -> tuple[type[Exception], ...]:
    """The exceptions that amplpy raises for AMPL's errors. A bad licence is a SystemError."""
    import amplpy

    return amplpy.AMPLException, RuntimeError, OSError, TypeError, ValueError, KeyError


def _start() -> Any:
    """A new `amplpy.AMPL`, which prints nothing and raises on errors only."""
    import amplpy

    class _IgnoreWarnings(amplpy.ErrorHandler):  # type: ignore[misc]
        """The default handler raises on warnings too."""

        def error(self, exception: BaseException) -> None:
            raise exception

        def warning(self, exception: BaseException) -> None:
            pass

    with redirect_stderr(io.StringIO()):  # our message replaces its banner of advice
        ampl = amplpy.AMPL()
    ampl.set_error_handler(_IgnoreWarnings())
    return ampl


class AmplBackend(SolverBackend):
    solves = LINEAR_AND_QUADRATIC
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
        return _solver_name(options) in _QUADRATIC_SOLVERS

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return matches_any(key, _HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        solver = _solver_name(limits.options)
        with tempfile.TemporaryDirectory() as folder:
            files = write(program, Path(folder) / "fit.mod")
            failures = []
            for driver in _DRIVERS.get(solver, _GENERIC_DRIVERS):
                try:
                    return _solve(files, program, solver, driver, limits)
                except SolverError as error:  # perhaps over an option that this driver lacks
                    failures.append(error)
            raise failures[0]


def _solver_name(options: Mapping[str, str]) -> str:
    """The name of the user's solver, checked to be one plain word."""
    solver = options.get("solver", "cplex")
    if not re.fullmatch(r"[A-Za-z]\w*", solver):
        raise UsageError(f"--option solver={solver}", remedy="Give a name such as gurobi.")
    return solver


def _solve(
    files: list[Path], program: Program, solver: str, driver: _Driver, limits: Limits
) -> Answer:
    """Solve the program, written as `files`, with the options of one driver."""
    # A driver under a second name may read the options of its first.
    names = {f"{name}_options" for name in (solver, solver.removesuffix("asl"))}
    try:
        with closing(_start()) as ampl:
            ampl.read(str(files[0]))
            ampl.read_data(str(files[1]))
            options = dict.fromkeys(names, _option_text(driver, limits))
            log = ampl.solve(solver=solver, return_output=True, **options)
            code = int(ampl.solve_result_num)
            if not any(
                code in codes for codes in (_SOLVED, _PERHAPS_SOLVED, _INFEASIBLE, _STOPPED)
            ):
                raise _translate_error(solver, f"{log} (result {code})")
            answer, stands = _read_answer(ampl, program, driver, code)
    except SystemError as error:
        message = f"AMPL's licence is not valid: {str(error).strip()}"
        raise BackendError(message, remedy=f"Run: {_ACTIVATE}") from error
    except _ampl_errors() as error:
        raise _translate_error(solver, str(error)) from error
    if stands:
        return answer
    if program.quadratic.any():
        raise BackendError(
            f"AMPL's '{solver}' returned no bound, so nothing is proven",
            remedy="Use --option solver=highs, or another backend.",
        )
    return with_highs_bound(answer, program, limits)


def _read_answer(ampl: Any, program: Program, driver: _Driver, code: int) -> tuple[Answer, bool]:
    """The answer for a result `code`, and whether it stands without a second solver's bound."""
    limit: Limit = next((name for name, codes in driver.codes.items() if code in codes), "")
    if code in _INFEASIBLE or code in _INFEASIBLE_OR_UNBOUNDED:
        return Answer("infeasible"), bool(driver.bound)
    if code in _STOPPED_WITHOUT_SOLUTION:
        return Answer("stopped", limit=limit), True
    x = np.zeros(len(program.names))  # the search reads only the binary variables
    for (choice, index), value in ampl.get_variable("w").get_values().to_dict().items():
        x[program.selectors[int(choice) - 1][int(index) - 1]] = value
    answer = Answer("stopped" if code in _STOPPED else "solved", x, limit=limit)
    if code in _PERHAPS_SOLVED:  # which proves nothing, so the bound stays at 0
        return answer, True
    if not program.selectors:  # with no binary variables, the optimum is its own bound
        objective = float(ampl.get_value("misfit"))
        return replace(answer, bound=objective if code in _SOLVED else 0.0), True
    with suppress(*_ampl_errors()):  # a driver may take the option and still return no suffix
        if driver.bound and math.isfinite(bound := float(ampl.get_value("misfit.bestbound"))):
            return replace(answer, bound=bound), True
    return answer, answer.state == "stopped"


def _option_text(driver: _Driver, limits: Limits) -> str:
    """The text of AMPL's option SOLVER_options: our settings, then the user's."""
    options = dict(driver.tolerances)
    if driver.gap:
        options[driver.gap] = f"{limits.gap:g}"
    if math.isfinite(limits.seconds):
        options["timelimit"] = str(math.ceil(limits.seconds))
    for key, value in limits.options.items():
        if not (re.fullmatch(_OPTION_KEY, key) and re.fullmatch(_OPTION_VALUE, value)):
            remedy = "Give each option by itself, and put a value with spaces in quotes."
            raise UsageError(f"--option {key}={value}", remedy=remedy)
        if key != "solver":
            options[key] = value
    return " ".join([*(f"{key}={value}" for key, value in options.items()), driver.bound]).strip()


def _translate_error(solver: str, text: str) -> Exception:
    """Our exception for the `text` of an error from AMPL or its solver."""
    if size := re.search(r"limited to (\d+) variables.*?(\d+) constraints", text, re.DOTALL):
        return SizeLimit(int(size[1]), int(size[2]))
    if re.search(r"(?i)cannot (find|invoke)|licen[sc]e", text):
        remedy = f"Run: {_INSTALL.replace('cplex', solver)}"
        return BackendError(f"AMPL cannot run '{solver}': {text.strip()}", remedy=remedy)
    return SolverError(f"AMPL failed: {text.strip()}")
