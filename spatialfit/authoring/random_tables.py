"""A random surface: tables with every column that a model uses, placed uniformly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialfit.data.loading import expressions, named_columns, needs_places, table_specs
from spatialfit.data.table import Sheet
from spatialfit.errors import UsageError, suggest
from spatialfit.geometry.places import as_columns
from spatialfit.language import expressions as e
from spatialfit.language.labels import label, label_order
from spatialfit.language.model import Model, TableSpec
from spatialfit.prediction.points import identifiers

_METRES_A_DEGREE = (111_319.5, 110_574.3)  # at the equator, where a lonlat surface is put
_LARGEST = 20_000_000  # rows that still fit in a few gigabytes, and half the way round the Earth
_USUAL_RANGE = "10:50"  # like stem diameters, and safe under a log or a power
_USUAL_LEVELS = ("1", "2", "3")


@dataclass(frozen=True)
class Surface:
    """`columns` maps TABLE.COLUMN to a range "LO:HI" or to levels "a,b,c"."""

    objects: int = 5000
    points: int = 500
    width: float = 1000.0
    height: float = 500.0
    columns: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def described(cls, plan: Mapping[str, Any]) -> Surface:
        """A surface from a user's numbers, checked."""
        for key, value in plan.items():
            if key not in cls.__dataclass_fields__:
                remedy = suggest(key, cls.__dataclass_fields__, "keys")
                raise UsageError(f"a surface has no '{key}'", remedy=remedy)
            kind = int if key in ("objects", "points") else int | float
            if key != "columns" and not (isinstance(value, kind) and 0 < value <= _LARGEST):
                remedy = f"Give a number above 0, and up to {_LARGEST:,}."
                raise UsageError(f"the surface's {key} is {value!r}", remedy=remedy)
        return cls(**plan)


def random_tables(
    model: Model, surface: Surface, values: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Sheet]:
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
        columns = _places(model, spec, surface, count, rng)
        for name in [*columns, *wanted[spec.name]]:
            given = surface.columns.get(f"{spec.name}.{name}")
            if given or name not in columns:
                column = e.Column(spec.name, name)
                columns[name] = (
                    _draw(given, count, rng)
                    if given
                    else _usual(model, column, values, surface, rng)
                )
        origin = f"the simulated {spec.name}"
        sheets[spec.name] = Sheet(
            origin, list(columns), list(columns.values()), np.arange(count) + 2
        )
    return sheets


def _places(
    model: Model, spec: TableSpec, surface: Surface, count: int, rng: np.random.Generator
) -> dict[str, Any]:
    if not needs_places(model, spec):
        return {}
    if spec.place.kind == "distance":  # evenly over a disc as wide as the surface
        return {spec.place.columns[0]: (surface.width / 2 * np.sqrt(rng.random(count))).round(3)}
    xy = (rng.random((count, 2)) * [surface.width, surface.height]).round(3)
    if spec.place.kind == "lonlat":
        xy = (xy / _METRES_A_DEGREE).round(9)
    return dict(as_columns(spec.place, xy))


def _draw(description: str, count: int, rng: np.random.Generator) -> Any:
    if ":" not in description:
        return rng.choice([label(level) for level in description.split(",")], count).tolist()
    try:
        low, high = map(float, description.split(":"))
        return np.array([float(f"{x:.6g}") for x in rng.uniform(low, high, count)])
    except (ValueError, OverflowError) as error:
        remedy = "Write a range as LO:HI, or levels as a,b,c."
        raise UsageError(f"'{description}' is no range of numbers", remedy=remedy) from error


def _usual(
    model: Model,
    column: e.Column,
    values: Mapping[str, Any],
    surface: Surface,
    rng: np.random.Generator,
) -> Any:
    """A column that the user did not describe, drawn to suit how the model uses it."""
    is_points = column.table == model.points.name
    count = surface.points if is_points else surface.objects
    for spec in table_specs(model)[1:]:
        if column.name in spec.by_columns:
            if spec.place.kind != "distance" or column.name != spec.by_columns[0]:
                return np.ones(count, dtype=int)
            return np.arange(count) + 1 if is_points else rng.integers(1, surface.points + 1, count)
    if column.name in identifiers(model):
        return np.arange(count) + 1 + (surface.objects if is_points else 0)
    if model.criterion.kind == "proportion" and column == model.weights:
        return np.full(count, 20)
    levels = _levels(model, column, values)
    if levels is None:
        return _draw(_USUAL_RANGE, count, rng)
    return rng.choice(sorted(levels or _USUAL_LEVELS, key=label_order), count).tolist()


def _levels(model: Model, column: e.Column, values: Mapping[str, Any]) -> set[str] | None:
    """The levels that the model or the values name, or None if the column is not one of labels."""
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    users = [n for n in nodes if isinstance(n, e.Ref | e.Lookup | e.Same) and column in n.children]
    found: set[str] = set()
    for node in users:
        if isinstance(node, e.Lookup):
            found |= {level for level, _ in node.values}
        elif isinstance(node, e.Same) and isinstance(node.other, e.Text | e.Number):
            found.add(label(node.other.value))
            found |= {"0" if "0" not in found else "1"} if e.call("not", node) in nodes else set()
        elif isinstance(node, e.Ref):
            layer = [values.get(node.name)]
            for _ in range(node.per.index(column)):
                layer = [x for table in layer if isinstance(table, Mapping) for x in table.values()]
            found |= {key for table in layer if isinstance(table, Mapping) for key in table if key}
    return found if users else None
