"""Match the level names in a saved fit or an export's name map with the labels in tables.

Reading a table normalises its labels: a no-break space becomes a space, for example. A stored name
may not be normalised, and then stands for its normalised label. The exception is a fit with
separate values for several spellings of one label. Those spellings are kept apart when the tables
are read, so that the fit predicts what it did when it was made.

The readers are also told each column's stored levels. A fit whose levels are a raster's codes then
goes on using codes, although the raster names its classes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from spatialfit.language.labels import label
from spatialfit.language.model import Model, TableSpec


def match_levels(
    model: Model, stored: Iterable[tuple[str, Sequence[str]]]
) -> tuple[Model, dict[str, str]]:
    """The model to read the tables with, and for each stored name the label that it matches.

    `stored` has each parameter's estimate, by name, and its level in each `per` column.
    """
    parameters = list(stored)
    labels = {name: label(name) for _, levels in parameters for name in levels}
    count = Counter(labels.values())
    apart = [
        name for name, normalised in labels.items() if name != normalised and count[normalised] > 1
    ]
    if not labels:
        return model, labels

    def keeping(spec: TableSpec) -> TableSpec:
        known = frozenset(
            (column.name, level)
            for name, levels in parameters
            if name in model.estimates
            for column, level in zip(model.estimates[name].per, levels)
            if column.table == spec.name
        )
        words, span = spec.settings.get("keep", ("", spec.span))
        keep = {"keep": ("|".join([words, *apart]), span)} if apart else {}
        return replace(spec, settings={**spec.settings, **keep}, stored_levels=known)

    objects = {name: keeping(spec) for name, spec in model.objects.items()}
    model = replace(model, points=keeping(model.points), objects=objects)
    return model, labels | {name: name for name in apart}


def match_estimates(model: Model, estimates: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model to read the tables with, and the estimates with their levels renamed to match.

    `estimates` is nested: by name, and then by the level of each `per` column.
    """

    def paths(value: Any) -> Iterator[tuple[str, ...]]:
        if not isinstance(value, Mapping):
            yield ()
            return
        for name, inner in value.items():
            yield from ((name, *path) for path in paths(inner))

    def renamed(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {levels[name]: renamed(inner) for name, inner in value.items()}

    stored = [(name, path) for name, value in estimates.items() for path in paths(value)]
    model, levels = match_levels(model, stored)
    return model, {name: renamed(value) for name, value in estimates.items()}
