"""Read the tables of a model and check that they have the columns it names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from spatialfit.data.censored import read_limits
from spatialfit.data.date_uses import check_dates
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.readers.raster_formats import is_raster, may_be_raster
from spatialfit.data.readers.raster_layout import read_raster
from spatialfit.data.readers.request import Request
from spatialfit.data.readers.wkt import with_text_geometry
from spatialfit.data.roles import ColumnRoles, roles_in
from spatialfit.data.sheet import Sheet
from spatialfit.data.table import Table
from spatialfit.errors import DataError, Span, SpatialfitError, UsageError, raise_all, suggest
from spatialfit.language import expressions as e
from spatialfit.language.model import Model, TableSpec

BOUNDARY = "boundary"  # `--data boundary=FILE` replaces the polygon file of `inside`


def table_specs(model: Model) -> list[TableSpec]:
    """The tables that the model uses: the points first, then each table that a sum runs over."""
    names = dict.fromkeys(over.table for over in model.neighbourhoods)
    return [model.points, *(model.objects[name] for name in names)]


def needs_places(model: Model, spec: TableSpec) -> bool:
    """Whether a table must have coordinates. Points need none if all distances were measured."""
    if spec is not model.points:
        return True
    mapped = any(objects.place.kind != "distance" for objects in table_specs(model)[1:])
    return mapped or spec.inside is not None or model.correlation is not None


def expressions(model: Model) -> list[e.Expr]:
    """Every expression that is evaluated on the tables."""
    wheres = [spec.where for spec in table_specs(model)]
    return [*point_expressions(model), *(where for where in wheres if where is not None)]


def point_expressions(model: Model) -> list[e.Expr]:
    """The expressions that must have a value at every point that is used."""
    return [
        model.response,
        model.prediction,
        model.weights or e.ONE,
        *model.arguments,
        *model.group_labels,
    ]


def named_columns(model: Model, spec: TableSpec) -> dict[str, Span | None]:
    """The columns that a table must have besides its coordinates, each with a span that uses it."""
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    used = {node.name for node in nodes if isinstance(node, e.Ref)}
    used = used.union(*(constraint.difference.estimates for constraint in model.constraints))
    nodes += [column for name in sorted(used) for column in model.estimates[name].per]
    spans = {
        node.name: node.span
        for node in nodes
        if isinstance(node, e.Column) and node.table == spec.name
    }
    for objects in table_specs(model)[1:]:
        if spec in (objects, model.points):
            for column in objects.by_columns:
                spans.setdefault(column, objects.span)
    return spans


def read_tables(model: Model, supplied: Mapping[str, Any]) -> dict[str, Table]:
    """Read all the rows of each table that the model uses.

    `supplied` gives a path, data frame or `Sheet` by table name, in place of the model's file.

    Raises:
        DataError: It lists every file that cannot be read and every column that is absent.
        UsageError: `supplied` names no table of the model.
    """
    known = [model.points.name, *model.objects, *([BOUNDARY] if model.points.inside else [])]
    for name in supplied:
        if name not in known:
            remedy = suggest(name, known, "tables")
            raise UsageError(f"the model has no table '{name}'", remedy=remedy)
    tables: dict[str, Table] = {}
    errors: list[SpatialfitError] = []
    for spec in table_specs(model):
        try:
            tables[spec.name] = Table.whole(spec.name, read_one(model, spec, supplied))
        except SpatialfitError as error:
            errors.append(error)
            continue
        errors += _column_errors(model, spec, tables[spec.name])
    raise_all(errors)
    check_dates(expressions(model), tables)
    return {name: read_limits(model, table) for name, table in tables.items()}


def read_one(model: Model, spec: TableSpec, supplied: Mapping[str, Any]) -> Sheet:
    """Read one table or raster, from `supplied` if it is there and else from the model's file."""
    source = supplied.get(spec.name)
    if isinstance(source, Sheet):
        return source if isinstance(source, RasterSheet) else source.with_roles(_roles(model, spec))
    if source is None and spec.path is None:
        remedy = f'Add from "FILE", or pass --data {spec.name}=FILE.'
        raise DataError(f"the table '{spec.name}' has no file", spec.span, remedy)
    if source is None:
        source = model.folder / str(spec.path)
    columns = [*named_columns(model, spec)]
    if needs_places(model, spec):
        columns += spec.place.columns
    factors, roles = _factors(model, spec), _roles(model, spec)
    request = Request(spec.name, columns, spec.span, spec.settings, factors, roles)
    if not is_raster(source):
        try:
            sheet = read_sheet(source, request)
            is_unplaced = needs_places(model, spec) and spec.place.span is None
            return (
                with_text_geometry(sheet, spec.place.columns, spec.span) if is_unplaced else sheet
            )
        except DataError:
            if not may_be_raster(source):
                raise
    if spec is model.points:
        remedy = "Give a table of points. To predict at a raster's cells, use predict --grid."
        raise DataError(f"the points '{spec.name}' cannot be a raster", spec.span, remedy)
    return read_raster(source, request)


def _roles(model: Model, spec: TableSpec) -> ColumnRoles:
    """How the model uses a table's columns, and which of their levels it names, as in `b[2]`."""
    exprs = [*expressions(model), *(constraint.difference for constraint in model.constraints)]
    named = [
        (column.name, level)
        for ref in frozenset().union(*(expr.refs for expr in exprs))
        for column, level in zip(model.estimates[ref.name].per, ref.levels)
        if column.table == spec.name
    ]
    return roles_in(spec.name, exprs, [*named, *spec.stored_levels])


def _factors(model: Model, spec: TableSpec) -> list[str]:
    """The columns whose labels are levels: those of a `per`, and those compared with a text."""
    columns = [
        column
        for expr in expressions(model)
        for node in expr.walk()
        if isinstance(node, e.Ref | e.Lookup)
        or (isinstance(node, e.SameLabel) and isinstance(node.other, e.Text))
        for column in node.children
    ]
    columns += [column for estimate in model.estimates.values() for column in estimate.per]
    return [c.name for c in columns if isinstance(c, e.Column) and c.table == spec.name]


def _column_errors(model: Model, spec: TableSpec, table: Table) -> list[DataError]:
    """An error for each needed column that the table lacks or has twice."""
    errors = []
    for column, span in named_columns(model, spec).items():
        try:
            table.position(column, span)
        except DataError as error:
            errors.append(error)
    try:
        if needs_places(model, spec) and not points_are_plot_centres(model, spec, table):
            _check_place_columns(spec, table)
    except DataError as error:
        errors.append(error)
    return errors


def uses_geometry(spec: TableSpec, table: Table) -> bool:
    """Whether a table is located by its GIS geometry, and not by columns that `at` names."""
    named = spec.place.span is not None and all(map(table.has, spec.place.columns))
    return table.sheet.geometry is not None and not named


def points_are_plot_centres(model: Model, spec: TableSpec, table: Table) -> bool:
    """Whether the points have no coordinates and are each taken to be at (0, 0).

    That is so for plots whose objects were mapped by distance and azimuth from the plot's centre.
    """
    if spec is not model.points or spec.place.span or table.sheet.geometry is not None:
        return False
    mapped = [objects for objects in table_specs(model)[1:] if objects.place.kind != "distance"]
    polar = all(objects.place.kind == "polar" and objects.by_columns for objects in mapped)
    return bool(mapped) and polar and not any(map(table.has, spec.place.columns))


def _check_place_columns(spec: TableSpec, table: Table) -> None:
    if uses_geometry(spec, table) or isinstance(table.sheet, RasterSheet):
        return
    for column in spec.place.columns:
        if spec.place.span is None and not table.has(column):
            raise DataError(
                f"{table.origin} has no column '{column}' for its coordinates",
                spec.span,
                "Name them with 'at (X, Y)' or 'at lonlat(LON, LAT)'. "
                + suggest("", filter(None, table.sheet.header), "columns"),
            )
        table.position(column, spec.place.span)
