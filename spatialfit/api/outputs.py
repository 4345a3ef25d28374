"""What a fit gives out: its JSON, its summary, its folder of files and its report."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.saved import SavedFit
from spatialfit.arrays import Floats
from spatialfit.files import to_json, write_text
from spatialfit.inference.curves import InfluenceCurve, influence_curves
from spatialfit.inference.effects import Effect, effects
from spatialfit.inference.reach import Extent, extents
from spatialfit.report import narrative, summary
from spatialfit.report.page import Page, reach_table, render
from spatialfit.report.pictures import Pictures
from spatialfit.storage.folder import FIGURES, RESULT, replace_fit
from spatialfit.storage.provenance import fingerprints, provenance
from spatialfit.storage.spreadsheet import Columns, csv_bytes
from spatialfit.text import aligned

if TYPE_CHECKING:
    from spatialfit.api.fit import Fit
    from spatialfit.report.panels import PanelFigure


class Outputs:
    """Each part is made when it is first needed, and kept."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._outcome, self._problem = fit, fit._outcome, fit._problem

    @cached_property
    def effects(self) -> list[Effect]:
        return [] if self._fit._hurried else effects(self._problem)

    @cached_property
    def curves(self) -> list[InfluenceCurve]:
        if not self.effects:
            return []
        return influence_curves(
            self._problem, self.effects, self._draws(), self._fit._uncertainty.band_level
        )

    @cached_property
    def reach(self) -> list[Extent]:
        draws = self._draws()
        draws[0, self._fit._precision.idle[: draws.shape[1]]] = np.nan  # their values are arbitrary
        return extents(self._problem, self.effects, draws, self._fit._uncertainty.band_level)

    def _draws(self) -> Floats:
        """The fit's values, and under them those of any resamples."""
        resamples = self._fit._uncertainty.resamples
        return np.vstack([self._outcome.solution.values, *([] if resamples is None else resamples)])

    @cached_property
    def pictures(self) -> Pictures:
        from spatialfit.report.panels import drawn

        return drawn({name: self.figure(name) for name in FIGURES})

    def figure(self, name: str) -> PanelFigure | None:
        """One of `FIGURES`, or None if the fit has nothing to show in it."""
        from spatialfit.report import checks, figures, maps

        fit, problem, expected = self._fit, self._problem, self._fit._reading.distribution.expected
        makers: dict[str, Callable[[], PanelFigure | None]] = {
            "influence": lambda: figures.influence(problem, self.curves),
            "profiles": lambda: figures.profiles(self._outcome, fit._uncertainty.intervals or ()),
            "map": lambda: maps.residual_map(problem, expected),
            "surface": lambda: maps.surface(problem, fit.estimates),
            "agreement": lambda: checks.agreement(problem, expected),
            "residuals": lambda: checks.residuals(fit.quantile_residuals, expected),
            "variogram": lambda: checks.variogram(problem, fit._variogram),
            "random": lambda: checks.random_effects(fit._random_effects()),
        }
        return makers[name]()

    def saved(self) -> SavedFit:
        sheets = {name: table.sheet for name, table in self._problem.dataset.tables.items()}
        tables = {**self._fit._supplied, **sheets}
        return SavedFit(self._problem.model, self._fit.estimates, tables, {})

    def document(self, folder: Path | None) -> dict[str, Any]:
        reach = {"reach": [asdict(extent) for extent in self.reach]}
        origin = provenance(self._problem, self._fit._supplied, folder, self._fingerprints)
        return self._fit._core() | reach | origin

    @cached_property
    def _fingerprints(self) -> dict[str, dict[str, object]]:
        return fingerprints(self._problem)

    def summary(self) -> str:
        lines = [f"{self._fit.status}: {summary.verdict(self._outcome)}", ""]
        lines += [aligned(self._figures(), right=0), ""]
        rows = self._table()
        return "\n".join([*lines, aligned(rows, left=2, right=len(rows[0]) - 1)])

    def save(self, folder: Path, figures: bool) -> None:
        _warn(self.write_folder(folder, self.pictures if figures else Pictures()))

    def report(self, path: Path) -> None:
        _warn(self.write_report(path, self.pictures))

    def write_folder(self, folder: Path, pictures: Pictures) -> list[str]:
        """The result is warnings, as for `write_report`."""
        tables = {"estimates": self._estimate_columns(), "fitted": self._fit._fitted_columns()}
        if self.curves:
            tables["curves"] = _curve_columns(self.curves)
        if self.reach:
            tables["reach"] = _columns(self.reach, Extent)
        files = {f"{name}.csv": csv_bytes(columns) for name, columns in tables.items()}
        files |= {f"{name}.png": picture.png() for name, picture in pictures.images.items()}
        files[RESULT] = (to_json(self.document(folder)) + "\n").encode()
        return [*pictures.warnings, *replace_fit(folder, files)]

    def write_report(self, path: Path, pictures: Pictures) -> list[str]:
        fit, outcome = self._fit, self._outcome
        page = Page(
            self.document(None),
            narrative.lead(outcome, fit._statistics, self.effects, self.reach),
            self._figures(),
            self._table(),
            summary.is_proven(outcome),
            reach_table(self.effects, self.reach, narrative.unit(self._problem)),
            narrative.methods(outcome, fit._uncertainty, self.reach),
            pictures.images,
            pictures.warnings,
        )
        write_text(path, render("report", page))
        return list(pictures.warnings)

    def notebook(self) -> str:
        lead = [summary.verdict(self._outcome)]
        return render("notebook", Page(self._fit._core(), lead, self._figures(), self._table()))

    def _figures(self) -> list[tuple[str, str]]:
        fit = self._fit
        return summary.figures(fit._outcome, fit._reading.wording, fit._statistics, fit._seconds)

    def _table(self) -> list[list[str]]:
        spread = self._fit._uncertainty
        random = [name for name, each in self._problem.model.estimates.items() if each.random]
        level = None if spread.intervals is None else spread.level
        return summary.estimate_table(self._fit._estimate_rows(), level, random)

    def _estimate_columns(self) -> Columns:
        columns = _columns(self._fit._estimate_rows(), summary.EstimateRow)
        if self._fit._uncertainty.intervals is None:
            del columns["lower"], columns["upper"]
        return columns


def _columns(
    rows: Sequence[object], kind: type[Extent | summary.EstimateRow]
) -> dict[str, Sequence[Any]]:
    return {each.name: [getattr(row, each.name) for row in rows] for each in fields(kind)}


def _warn(texts: Sequence[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=4)  # the caller of the method of Fit


def _curve_columns(curves: Sequence[InfluenceCurve]) -> Columns:
    columns: dict[str, Sequence[Any]] = {
        "table": [curve.effect.table for curve in curves for _ in curve.distance],
        "level": [x.effect.level or x.effect.table for x in curves for _ in x.distance],
    }
    for name in ("distance", "influence", "lower", "upper"):
        if getattr(curves[0], name) is not None:
            columns[name] = np.concatenate([getattr(curve, name) for curve in curves]).tolist()
    return columns
