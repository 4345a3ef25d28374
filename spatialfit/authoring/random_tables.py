"""Draw tables for a simulation: rows placed uniformly, with every column that a model uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialfit.criteria.grouped import GroupFamily
from spatialfit.data.loading import expressions, named_columns, needs_places, table_specs
from spatialfit.data.sheet import Sheet
from spatialfit.errors import UsageError, suggest
from spatialfit.geometry.coordinates import as_columns
from spatialfit.language import expressions as e
from spatialfit.language.labels import label, label_order
from spatialfit.language.model import Model, TableSpec
from spatialfit.prediction.points import identifiers

_METRES_A_DEGREE = (111_319.5, 110_574.3)  # at the equator, where a lonlat surface is put
_LARGEST = 20_000_000  # as rows, a few gigabytes; as metres, half the way round the Earth
_DEFAULT_RANGE = "10:50"  # like stem diameters, and safe under a log or a power
_DEFAULT_LEVELS = ("1", "2", "3")
_DEFAULT_TRIALS = 20  # behind each proportion
_DEFAULT_VISITS = 4  # to each site
_DEFAULT_CHOICES = 10  # places in each stratum


@dataclass(frozen=True)
class RandomSurface:
    """A rectangle on which to scatter objects and points.

    Attributes:
        objects: The number of rows in each table of objects.
        points: The number of points.
        width: The rectangle's side along x.
        height: Its side along y.
        columns: What to draw for a TABLE.COLUMN: a range "LO:HI", or levels "a,b,c".
    """

    objects: int = 5000
    points: int = 500
    width: float = 1000.0
    height: float = 500.0
    columns: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> RandomSurface:
        """A surface from a user's values of its fields. Raises UsageError if one is wrong."""
        for key, value in settings.items():
            if key not in cls.__dataclass_fields__:
                remedy = suggest(key, cls.__dataclass_fields__, "keys")
                raise UsageError(f"a surface has no '{key}'", remedy=remedy)
            kind = int if key in ("objects", "points") else int | float
            if key != "columns" and not (isinstance(value, kind) and 0 < value <= _LARGEST):
                remedy = f"Give a number above 0, and up to {_LARGEST:,}."
                raise UsageError(f"the surface's {key} is {value!r}", remedy=remedy)
        return cls(**settings)


def random_tables(
    model: Model, surface: RandomSurface, values: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Sheet]:
    """Draw the points and every table of objects that the model sums over, by name.

    `values`, the estimates' true values, give the levels of the columns that they are `per`.
    """
    wanted = {spec.name: named_columns(model, spec) for spec in table_specs(model)}
    known = [f"{table}.{column}" for table, columns in wanted.items() for column in columns]
    known += [
        f"{spec.name}.{column}" for spec in table_specs(model) for column in spec.place.columns
    ]
    for key in surface.columns:
        if key not in known:
            raise UsageError(
                f"the model uses no column {key}", remedy=suggest(key, known, "columns")
            )
    sheets = {}
    for spec in table_specs(model):
        count = surface.points if spec is model.points else surface.objects
        columns = _coordinates(model, spec, surface, count, rng)
        for name in [*columns, *wanted[spec.name]]:
            if description := surface.columns.get(f"{spec.name}.{name}"):
                columns[name] = _draw(description, count, rng)
            elif name not in columns:
                column = e.Column(spec.name, name)
                columns[name] = _default_column(model, column, values, surface, rng)
        if spec is model.points and model.group:
            _group_rows(model, columns, surface)
        origin = f"the simulated {spec.name}"
        row_numbers = np.arange(count) + 2  # as in a file, whose row 1 holds the headings
        sheets[spec.name] = Sheet(origin, list(columns), list(columns.values()), row_numbers)
    return sheets


def _group_rows(model: Model, columns: dict[str, Any], surface: RandomSurface) -> None:
    """Put the points into groups, and give a group's rows what they must have in common."""
    criterion, group = model.criterion, model.group
    assert isinstance(criterion, GroupFamily) and group is not None
    if f"{group.table}.{group.name}" not in surface.columns:
        size = _DEFAULT_CHOICES if criterion.relative else _DEFAULT_VISITS
        columns[group.name] = np.arange(surface.points) // size + 1
    shared = [model.weights or e.ONE, e.ONE if criterion.relative else model.prediction]
    names = {
        node.name
        for expr in shared
        for node in expr.walk()
        if isinstance(node, e.Column) and node.table == group.table
    }
    if not criterion.relative:
        names.update(model.points.place.columns)
    _, first, codes = np.unique(columns[group.name], return_index=True, return_inverse=True)
    for name in names & columns.keys():
        columns[name] = np.asarray(columns[name])[first[codes]].tolist()


def _coordinates(
    model: Model, spec: TableSpec, surface: RandomSurface, count: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The columns that say where a table's rows are; none if the model does not need that."""
    if not needs_places(model, spec):
        return {}
    if spec.place.kind == "distance":  # evenly over a disc as wide as the surface
        return {spec.place.columns[0]: (surface.width / 2 * np.sqrt(rng.random(count))).round(3)}
    xy = (rng.random((count, 2)) * [surface.width, surface.height]).round(3)
    if spec.place.kind == "lonlat":
        xy = (xy / _METRES_A_DEGREE).round(9)
    return dict(as_columns(spec.place, xy))


def _draw(description: str, count: int, rng: np.random.Generator) -> Any:
    """Draw uniformly from a range "LO:HI", to six digits, or from levels "a,b,c"."""
    if ":" not in description:
        return rng.choice([label(level) for level in description.split(",")], count).tolist()
    try:
        low, high = map(float, description.split(":"))
        return np.array([float(f"{x:.6g}") for x in rng.uniform(low, high, count)])
    except (ValueError, OverflowError) as error:
        remedy = "Write a range as LO:HI, or levels as a,b,c."
        raise UsageError(f"'{description}' is no range of numbers", remedy=remedy) from error


def _default_column(
    model: Model,
    column: e.Column,
    values: Mapping[str, Any],
    surface: RandomSurface,
    rng: np.random.Generator,
) -> Any:
    """A column that the user did not describe, drawn to suit how the model uses it."""
    is_points = column.table == model.points.name
    count = surface.points if is_points else surface.objects
    for spec in table_specs(model)[1:]:
        if column.name in spec.by_columns:
            if spec.place.kind != "distance" or column.name != spec.by_columns[0]:
                return np.ones(count, dtype=int)  # everything is in one plot
            # With measured distances, this column says which point each object was measured from.
            return np.arange(count) + 1 if is_points else rng.integers(1, surface.points + 1, count)
    if column.name in identifiers(model):  # no point has the ID of an object
        return np.arange(count) + 1 + (surface.objects if is_points else 0)
    if model.criterion.kind == "proportion" and column == model.weights:
        return np.full(count, _DEFAULT_TRIALS)
    levels = _named_levels(model, column, values)
    if levels is None:
        return _draw(_DEFAULT_RANGE, count, rng)
    return rng.choice(sorted(levels or _DEFAULT_LEVELS, key=label_order), count).tolist()


def _named_levels(model: Model, column: e.Column, values: Mapping[str, Any]) -> set[str] | None:
    """The levels that the model or the values name, or None if the column is not one of labels."""
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    uses = [
        node
        for node in nodes
        if isinstance(node, e.Ref | e.Lookup | e.SameLabel) and column in node.children
    ]
    levels: set[str] = set()
    for node in uses:
        if isinstance(node, e.Lookup):
            levels |= {level for level, _ in node.values}
        elif isinstance(node, e.SameLabel) and isinstance(node.other, e.Text | e.Number):
            levels.add(label(node.other.value))
            if e.call("not", node) in nodes:  # `!=` needs some other level to be true of
                levels.add("1" if "0" in levels else "0")
        elif isinstance(node, e.Ref):
            levels |= _keys_at_depth(values.get(node.name), node.per.index(column))
    return levels if uses else None


def _keys_at_depth(value: Any, depth: int) -> set[str]:
    """The levels that a nested value names, `depth` mappings down."""
    if not isinstance(value, Mapping):
        return set()
    if depth == 0:
        return {key for key in value if key}
    return {key for inner in value.values() for key in _keys_at_depth(inner, depth - 1)}
