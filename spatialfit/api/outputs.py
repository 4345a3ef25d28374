"""What a fit gives out: its JSON, its summary, its folder of files and its report."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.saved import SavedFit
from spatialfit.files import to_json, write_text
from spatialfit.inference.curves import Curve, influence_curves
from spatialfit.report.pictures import Pictures
from spatialfit.results import wording
from spatialfit.results.folder import RESULT, replace_fit
from spatialfit.results.provenance import provenance
from spatialfit.results.spreadsheet import Columns, csv_bytes

if TYPE_CHECKING:
    from spatialfit.api.fit import Fit


class Outputs:
    """Each part is made when it is first needed, and kept."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._outcome, self._problem = fit, fit._outcome, fit._problem

    @cached_property
    def curves(self) -> list[Curve]:
        if self._fit._hurried:
            return []
        values, spread = self._outcome.solution.values, self._fit._uncertainty
        return influence_curves(self._problem, values, spread.resamples, spread.level)

    @cached_property
    def pictures(self) -> Pictures:
        from spatialfit.report import figures

        outcome = self._outcome
        drawn = {
            "influence": figures.influence(outcome, self.curves),
            "agreement": figures.agreement(outcome),
            "map": figures.residual_map(outcome),
            "surface": figures.surface(outcome, self._fit.estimates),
            "profiles": figures.profiles(outcome, self._fit._uncertainty.profiles or ()),
        }
        return Pictures({name: figures.png(figure) for name, figure in drawn.items() if figure})

    def saved(self) -> SavedFit:
        sheets = {name: table.sheet for name, table in self._problem.dataset.tables.items()}
        tables = {**self._fit._supplied, **sheets}
        return SavedFit(self._problem.model, self._fit.estimates, tables, {})

    def document(self, folder: Path | None) -> dict[str, Any]:
        return self._fit._core() | provenance(self._problem, self._fit._supplied, folder)

    def summary(self) -> str:
        lines = [f"{self._fit.status}: {wording.verdict(self._outcome)}", ""]
        lines += [wording.aligned(self._figures(), right=0), ""]
        rows = self._table()
        return "\n".join([*lines, wording.aligned(rows, left=2, right=len(rows[0]) - 1)])

    def save(self, folder: Path, figures: bool) -> None:
        _warn(self.write_folder(folder, self.pictures if figures else Pictures()))

    def report(self, path: Path) -> None:
        _warn(self.write_report(path, self.pictures))

    def write_folder(self, folder: Path, pictures: Pictures) -> list[str]:
        """The result is warnings, as for `write_report`."""
        tables = {"estimates": self._estimate_columns(), "fitted": self._fit._fitted_columns()}
        if self.curves:
            tables["curves"] = _curve_columns(self.curves)
        files = {f"{name}.csv": csv_bytes(columns) for name, columns in tables.items()}
        files |= {f"{name}.png": picture for name, picture in pictures.images.items()}
        files[RESULT] = (to_json(self.document(folder)) + "\n").encode()
        return [*pictures.warnings, *replace_fit(folder, files)]

    def write_report(self, path: Path, pictures: Pictures) -> list[str]:
        write_text(path, self._page("report", self.document(None), pictures.images))
        return list(pictures.warnings)

    def notebook(self) -> str:
        return self._page("notebook", self._fit._core(), {})

    def _page(self, template: str, result: dict[str, Any], pictures: Mapping[str, bytes]) -> str:
        from spatialfit.report.page import render

        verdict = wording.verdict(self._outcome)
        return render(template, result, verdict, self._figures(), self._table(), pictures)

    def _figures(self) -> list[tuple[str, str]]:
        return wording.figures(self._outcome, self._fit._statistics, self._fit._seconds)

    def _table(self) -> list[list[str]]:
        spread = self._fit._uncertainty
        level = None if spread.profiles is None else spread.level
        return wording.estimate_table(self._fit._estimate_rows(), level)

    def _estimate_columns(self) -> Columns:
        rows, traced = self._fit._estimate_rows(), self._fit._uncertainty.profiles is not None
        names = [each.name for each in fields(wording.EstimateRow)]
        names = [name for name in names if traced or name not in ("lower", "upper")]
        return {name: [getattr(row, name) for row in rows] for name in names}


def _warn(texts: Sequence[str]) -> None:
    for text in texts:
        warnings.warn(text, stacklevel=4)  # the caller of the method of Fit


def _curve_columns(curves: Sequence[Curve]) -> Columns:
    columns: dict[str, Sequence[Any]] = {
        "table": [curve.table for curve in curves for _ in curve.distance],
        "level": [curve.label for curve in curves for _ in curve.distance],
    }
    for name in ("distance", "influence", "lower", "upper"):
        if getattr(curves[0], name) is not None:
            columns[name] = np.concatenate([getattr(curve, name) for curve in curves]).tolist()
    return columns
