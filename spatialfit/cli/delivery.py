"""Hand a fit to the user, so that no fault, limit or Ctrl-C on the way loses it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spatialfit.cli import options
from spatialfit.errors import SpatialfitError
from spatialfit.monitor import Monitor

if TYPE_CHECKING:
    from spatialfit.api.fit import Fit
    from spatialfit.api.model import LoadedModel

_REPORT_RESAMPLES = 100  # the fewest whose 2.5% and 97.5% points draw a steady band
_SAVED = ("fit.json", "estimates.csv", "fitted.csv", "curves.csv")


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

    def load(
        self, model: Path, overrides: Mapping[str, str], data: Mapping[str, str]
    ) -> LoadedModel:
        """Read the model, and refuse outputs that would destroy what it reads."""
        from spatialfit.api.model import load

        loaded = self.clock.require("reading the model", lambda: load(model, set=overrides))
        saved = [self.out / name for name in _SAVED] if self.out else []
        options.protect([self.report, *saved], options.input_files(loaded._model, data))
        return loaded

    def uncertainty_wanted(self, intervals: bool | None, bootstrap: int | None) -> tuple[bool, int]:
        """A report has intervals and bands, unless a flag says otherwise."""
        reported = self.report is not None
        return (
            reported if intervals is None else intervals,
            _REPORT_RESAMPLES * reported if bootstrap is None else bootstrap,
        )

    def deliver(self, result: Fit, assess: Callable[[], Fit] | None = None) -> None:
        if assess and result.status != "interrupted":
            try:
                result = assess()
            except KeyboardInterrupt:
                options.warn(["interrupted: the fit is given without intervals and bands"])
            except SpatialfitError:
                self.deliver(result)
                raise
        if self.as_json:
            options.print_json(result.to_dict())
        else:
            click.echo(result.summary())
        options.warn(result.warnings)
        if self.out:
            result.save(self.out, figures=self.figures)
        if self.report:
            result.report(self.report)
