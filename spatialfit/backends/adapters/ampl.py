"""AMPL through amplpy, on the same .mod and .dat that `spatialfit compile` writes."""

from __future__ import annotations

import io
import math
import re
import tempfile
from contextlib import closing, redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.backends.adapters import SQUARES_AND_ABSOLUTE
from spatialfit.backends.mixed_integer import Answer, Limits, SizeLimit, SolverBackend
from spatialfit.errors import BackendError, SolverError, UsageError
from spatialfit.formulations.program import Program
from spatialfit.writers.ampl import CPLEX_OPTIONS, write

_INSTALL = (
    "python -m amplpy.modules install cplex, then python -m amplpy.modules activate LICENCE-UUID"
)
_TIGHTEST = {
    "cplex": CPLEX_OPTIONS,
    "gurobi": {"inttol": "1e-9", "mipgapabs": "0"},
}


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
        except (RuntimeError, ImportError, OSError):
            return f"AMPL is not installed, or has no licence. Run: {_INSTALL}"
        return None

    def run(self, program: Program, limits: Limits) -> Answer:
        import amplpy

        solver, options = _options(limits)
        with tempfile.TemporaryDirectory() as folder, closing(_start()) as ampl:
            model, data, _ = write(program, Path(folder) / "fit.mod")
            try:
                ampl.read(str(model))
                ampl.read_data(str(data))
                log = ampl.solve(
                    solver=solver, return_output=True, **{f"{solver}_options": options}
                )
            except (amplpy.AMPLException, RuntimeError) as error:
                raise _failure(solver, str(error)) from error
            code = int(ampl.solve_result_num)
            if 200 <= code < 300 or 450 <= code < 470:
                return Answer("infeasible")
            if 470 <= code < 500:
                return Answer("stopped")
            if not (0 <= code < 200 or 400 <= code < 450):
                raise _failure(solver, f"{log} (result {code})")
            x = np.zeros(len(program.names))
            for (choice, index), value in ampl.get_variable("w").get_values().to_dict().items():
                x[program.selectors[int(choice) - 1][int(index) - 1]] = value
            bound = 0.0
            if code < 100 or code >= 400:  # 100 to 199 is "solved?", which proves nothing
                mixed = bool(program.selectors)
                bound = float(ampl.get_value("misfit.bestbound" if mixed else "misfit"))
            return Answer("solved" if code < 200 else "stopped", x, bound)


def _options(limits: Limits) -> tuple[str, str]:
    given = dict(limits.options)
    solver = given.pop("solver", "cplex")
    if not re.fullmatch(r"[A-Za-z]\w*", solver):
        raise UsageError(f"--option solver={solver}", remedy="Give a name such as gurobi.")
    options = _TIGHTEST.get(solver, {}) | {"mipgap": f"{limits.gap:g}", "bestbound": "1"}
    if math.isfinite(limits.seconds):
        options["timelimit"] = str(math.ceil(limits.seconds))
    return solver, " ".join(f"{key}={value}" for key, value in (options | given).items())


def _failure(solver: str, text: str) -> Exception:
    if size := re.search(r"limited to (\d+) variables.*?(\d+) constraints", text, re.DOTALL):
        return SizeLimit(int(size[1]), int(size[2]))
    if re.search(r"(?i)cannot (find|invoke)|licen[sc]e", text):
        remedy = f"Run: {_INSTALL.replace('cplex', solver)}"
        return BackendError(f"AMPL cannot run '{solver}': {text.strip()}", remedy=remedy)
    return SolverError(f"AMPL failed: {text.strip()}")
