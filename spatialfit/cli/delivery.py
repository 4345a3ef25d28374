"""Hand a fit to the user, so that no fault, limit or Ctrl-C on the way loses it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from spatialfit.cli import options
from spatialfit.errors import UsageError
from spatialfit.files import to_json
from spatialfit.monitor import GRACE_SECONDS, Monitor
from spatialfit.storage.folder import NAMES

if TYPE_CHECKING:
    from spatialfit.api.fit import Fit
    from spatialfit.api.model import LoadedModel

_Result = TypeVar("_Result")
_FIGURE_GRACE = 2 * GRACE_SECONDS  # the maps of many plots take some seconds on a slow machine
_REPORT_RESAMPLES = 100  # the fewest whose 2.5% and 97.5% points draw a steady band


def result_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--figures/--no-figures", default=True, help="Whether --out has figures."),
        click.option(
            "--out", type=options.FOLDER, help="Save the fit, its tables and figures here."
        ),
        options.as_json,
    ):
        command = option(command)
    return command


@dataclass
class Delivery:
    as_json: bool
    out: Path | None
    figures: bool
    report: Path | None = None
    clock: Monitor = field(default_factory=Monitor)
    _stopped: bool = False  # whether Ctrl-C ended the search
    _notes: list[str] = field(default_factory=list)
    _faults: list[BaseException] = field(default_factory=list)

    def load(
        self, model: Path, overrides: Mapping[str, str], data: Mapping[str, str]
    ) -> LoadedModel:
        """Read the model, and refuse outputs that would destroy what it reads."""
        from spatialfit.api.model import load

        loaded = self.clock.require("reading the model", lambda: load(model, set=overrides))
        self.protect(options.input_files(loaded._model, data))
        return loaded

    def protect(self, inputs: Iterable[Path]) -> None:
        saved = [self.out / name for name in NAMES] if self.out else []
        options.protect([self.report, *saved], inputs)
        if self.report and self.report.resolve() in map(Path.resolve, saved):
            message = f"--out writes {self.report} too"
            raise UsageError(message, remedy="Give the report a name that ends in .html.")

    def uncertainty_wanted(self, intervals: bool | None, bootstrap: int | None) -> tuple[bool, int]:
        """A report has intervals and bands, unless a flag says otherwise."""
        reported = self.report is not None
        return (
            reported if intervals is None else intervals,
            _REPORT_RESAMPLES * reported if bootstrap is None else bootstrap,
        )

    def deliver(self, result: Fit, assess: Callable[[], Fit] | None = None) -> None:
        """Add what there is time for, save, and then print. A fault on the way is raised last."""
        from spatialfit.report.pictures import Pictures

        if result.status == "interrupted":  # the user is waiting, so each step gets only its grace
            self.clock, self._stopped = Monitor(0), True
        if self._extra("its statistics", lambda: self._ready(result)) is None:
            result, assess = replace(result, _hurried=True), None
        if assess is not None:
            result = self._extra("intervals and bands", lambda: self._ready(assess()), 0) or result
        outputs, pictures = result._outputs, Pictures()
        if self.report or (self.out and self.figures):
            pictures = self._extra("figures", lambda: outputs.pictures, _FIGURE_GRACE) or pictures
        if out := self.out:
            self._write(lambda: outputs.write_folder(out, pictures if self.figures else Pictures()))
        if report := self.report:
            self._write(lambda: outputs.write_report(report, pictures))
        try:
            click.echo(to_json(result.to_dict()) if self.as_json else result.summary())
        finally:
            options.warn(dict.fromkeys([*result.warnings, *self._notes]))
            if self._faults:
                raise self._faults[0]

    def _ready(self, result: Fit) -> Fit:
        """The fit, once it has worked out and kept all that takes time but its figures."""
        result.summary()
        if self.as_json or self.out or self.report:
            result.to_dict()
        if self.out or self.report:
            _ = result._outputs.curves
        return result

    def _extra(
        self, what: str, work: Callable[[], _Result], grace: float = GRACE_SECONDS
    ) -> _Result | None:
        """Work that the fit can do without, if the time limit, Ctrl-C or a fault ends it."""
        cause = "the time limit ran out"
        try:
            if not self.clock.interrupted and (found := self.clock.attempt(work, grace)):
                return found
        except KeyboardInterrupt:
            self.clock.interrupted = True
        except Exception as error:
            self._faults.append(error)
            cause = "an error occurred"
        cause = "interrupted" if self.clock.interrupted or self._stopped else cause
        self._notes.append(f"{cause}: the fit is given without {what}")
        return None

    def _write(self, work: Callable[[], list[str]]) -> None:
        try:
            self._notes += work()
        except (Exception, KeyboardInterrupt) as error:
            self._faults.append(error)
