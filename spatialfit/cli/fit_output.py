"""Save and print a finished fit, for the commands `fit` and `decode`.

The search may have taken hours, so nothing that follows it may lose the fit. Its statistics,
intervals and figures are optional steps: if the time limit, Ctrl-C or an error ends one, the fit is
given without it. Files are saved before anything is printed, and an error is raised last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from spatialfit.cli import console, paths
from spatialfit.cli.session import current_session
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError
from spatialfit.monitor import GRACE_SECONDS, Monitor
from spatialfit.storage.folder import FILE_NAMES

if TYPE_CHECKING:
    from spatialfit.api.result import FitResult

_Value = TypeVar("_Value")
_FIGURE_GRACE = 2 * GRACE_SECONDS  # the maps of many plots take some seconds on a slow machine


@dataclass
class FitOutput:
    """The outputs that the user asked for, and what has gone wrong in making them.

    Attributes:
        as_json: Whether to print JSON, and not the summary.
        out: The folder to save the fit in, if any.
        figures: Whether that folder gets the figures.
        report: The HTML file to write, if any.
        clock: The time limit of the whole command.
    """

    as_json: bool
    out: Path | None
    figures: bool
    report: Path | None = None
    clock: Monitor = field(default_factory=Monitor)
    _search_interrupted: bool = False
    _warnings: list[Diagnostic] = field(default_factory=list)
    _errors: list[BaseException] = field(default_factory=list)

    def check_paths(self, inputs: Iterable[Path]) -> None:
        """Raise UsageError if an output cannot be written, or would replace an input or output."""
        saved = [self.out / name for name in FILE_NAMES] if self.out else []
        paths.check_outputs([self.report, *saved], inputs)
        if self.report and self.report.resolve() in map(Path.resolve, saved):
            message = f"--out writes {self.report} too"
            raise UsageError(message, remedy="Give the report a name that ends in .html.")

    def save_and_print(
        self, result: FitResult, with_uncertainty: Callable[[], FitResult] | None = None
    ) -> None:
        """Make every output. `with_uncertainty` computes any intervals, bands and tests."""
        from spatialfit.api import outputs

        if result.outcome.solution.status == "interrupted":
            self._search_interrupted = True
            self.clock = Monitor(0)  # the user is waiting, so each step gets only its grace
        result = self._with_statistics(result, with_uncertainty)
        self._save(result)
        try:
            if session := current_session():
                session.result = result
            elif self.as_json:
                console.print_json(outputs.json_document(result))
            else:
                click.echo(outputs.summary_text(result))
        finally:
            console.warn(dict.fromkeys([*result.diagnostics, *self._warnings]))
            if self._errors:
                raise self._errors[0]

    def _with_statistics(
        self, result: FitResult, with_uncertainty: Callable[[], FitResult] | None
    ) -> FitResult:
        """The result with as much of its statistics and uncertainty as could be computed."""
        if self._optional("its statistics", lambda: self._precompute(result)) is None:
            return replace(result, skip_slow=True)
        if with_uncertainty is None:
            return result
        fuller = self._optional(
            "intervals and bands", lambda: self._precompute(with_uncertainty()), grace=0
        )
        return fuller or result

    def _precompute(self, result: FitResult) -> FitResult:
        """Fill the result's caches with the slow numbers that the outputs will read."""
        from spatialfit.api import outputs

        outputs.summary_text(result)
        if self.as_json or self.out or self.report:
            outputs.json_document(result)
        if self.out or self.report:
            _ = result.curves, result.response_curves
        return result

    def _save(self, result: FitResult) -> None:
        from spatialfit.api import outputs
        from spatialfit.api.figures import draw_pictures
        from spatialfit.report.pictures import Pictures

        pictures = Pictures()
        if self.report or (self.out and self.figures):
            drawn = self._optional("figures", lambda: draw_pictures(result), _FIGURE_GRACE)
            pictures = drawn or pictures
        if folder := self.out:
            saved_pictures = pictures if self.figures else Pictures()
            self._write(lambda: outputs.write_folder(result, folder, saved_pictures))
        if report := self.report:
            self._write(lambda: outputs.write_report(result, report, pictures))

    def _optional(
        self, what: str, work: Callable[[], _Value], grace: float = GRACE_SECONDS
    ) -> _Value | None:
        """The value of `work`; or None, with a warning that the fit is given without `what`.

        The work gets `grace` seconds even if the time is up, and none after a Ctrl-C in an
        earlier optional step.
        """
        cause, remedy = "the time limit ran out", "Allow more time to get them"
        try:
            if not self.clock.interrupted and (value := self.clock.attempt(work, grace)):
                return value
        except KeyboardInterrupt:
            self.clock.interrupted = True
        except Exception as error:
            self._errors.append(error)
            cause, remedy = "an error occurred", ""
        if self.clock.interrupted or self._search_interrupted:
            cause, remedy = "interrupted", ""
        message = f"{cause}: the fit is given without {what}"
        self._warnings.append(Diagnostic("output-incomplete", message, remedy))
        return None

    def _write(self, write: Callable[[], list[Diagnostic]]) -> None:
        """Write one output, and keep its warnings or its error for the end."""
        try:
            self._warnings += write()
        except (Exception, KeyboardInterrupt) as error:
            self._errors.append(error)
