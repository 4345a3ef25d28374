"""Warnings about a raster's values: undeclared NoData, and class codes used as amounts."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from spatialfit.data.no_data import as_code
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.roles import COMPARISONS
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import some
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import quoted, show

_NO_CLASS = re.compile(r"(?i)no.?data|missing|fill.*|background|n/?a")


def check_raster(model: Model, cells: Table) -> Iterator[Diagnostic]:
    """All the warnings about a raster whose cells near the points have been read."""
    assert isinstance(cells.sheet, RasterSheet)
    for raster in cells.sheet.raster.read_with or [cells.sheet.raster]:
        yield from _check_no_data(model, cells, raster)
    for column in dict.fromkeys(_amounts(model.modelled)):
        if column.table == cells.name:
            yield from _check_amount(column, cells.sheet, cells.position(column.name))


def _check_no_data(model: Model, cells: Table, raster: RasterFile) -> Iterator[Diagnostic]:
    """A usual NoData value that lies apart from a band's other values, and that the model uses."""
    spec = model.objects[cells.name]
    kept, declared = (spec.settings.get(key, ("",))[0].split("|") for key in ("keep", "missing"))
    for band, extremes in raster.extremes.items():
        names = raster.classes[band].names if band in raster.classes else {}
        codes = [
            code
            for value in extremes.outlying()
            if (code := as_code(value)) and code not in kept
            if _NO_CLASS.fullmatch(names.get(label(value), "nodata"))
            if _is_used(model, cells, raster, band, value)
        ]
        if codes:
            others = f"{extremes.low:.6g} to {extremes.high:.6g}"
            listed = quoted("|".join(dict.fromkeys(filter(None, [*declared, *codes]))))
            yield Diagnostic(
                "possible-missing-code",
                f"{raster.origin}: band {raster.stored_bands.get(band, band)} holds {some(codes)} "
                "near the points, which counts as data"
                + (f"; its other values are {others}" if np.isfinite(extremes.low) else ""),
                f"If that marks NoData, add: with missing = {listed}",
            )


def _is_used(model: Model, cells: Table, raster: RasterFile, band: int, stored: float) -> bool:
    """Whether some sum reads the band, and its `where` would keep a cell with this stored value."""
    scale, offset = raster.scaling[band]
    bands = {other: np.full(1, np.nan) for other in raster.wanted}
    bands[band][0] = stored * scale + offset
    cell = Rows.of(Table.whole(cells.name, raster.sheet(np.ones(1, np.intp), bands)))
    for total in model.sums:
        if total.over.table != cells.name:
            continue
        wheres = [model.objects[cells.name].where or e.ONE, total.over.where or e.ONE]
        nodes = [*total.walk(), *wheres[0].walk()]
        columns = [x.name for x in nodes if isinstance(x, e.Column) and x.table == cells.name]
        positions = [cells.position(name) for name in (*columns, *total.over.columns)] or [0]
        tests = [test for where in wheres for test in e.operands("and", where)]
        is_kept = all(cell.value(test)[0] != 0 for test in tests if test.inputs == {cells.name})
        if is_kept and any(raster.headings[position][1] == band for position in positions):
            return True
    return False


def _amounts(expr: e.Expr) -> Iterator[e.Column]:
    """The columns whose numbers enter the value, and are not only tested or used as levels."""
    if isinstance(expr, e.Column):
        yield expr
    elif isinstance(expr, e.Sum):
        yield from _amounts(expr.body)
        yield from _amounts(expr.over.density or e.ONE)
    elif isinstance(expr, e.If):
        yield from _amounts(expr.then)
        yield from _amounts(expr.otherwise)
    elif isinstance(expr, e.Call) and expr.function not in {*COMPARISONS, "and", "or", "not"}:
        for arg in expr.args:
            yield from _amounts(arg)


def _check_amount(column: e.Column, sheet: RasterSheet, position: int) -> Iterator[Diagnostic]:
    if not (names := sheet.class_names(position)):
        return
    # The mean of codes 0 and 1 is a share. A band of amounts may name a few flags, such as cloud.
    values = sheet.columns[position]
    is_classified = 2 * np.isin(values, list(map(float, names))).sum() >= np.isfinite(values).sum()
    if names.keys() - {"0", "1"} and is_classified:
        listed = some([f"{code} is {name}" for code, name in names.items()], 3)
        example = next((name for code, name in names.items() if code != "0"), "")
        yield Diagnostic(
            "class-codes-as-numbers",
            f"{sheet.origin}: {show(column)} is added up or averaged, but holds the codes of "
            f"classes ({listed})",
            f"For one class's share, write {show(column)} == {quoted(example)}. For an effect of "
            f"each, declare an estimate per {show(column)}.",
        )
