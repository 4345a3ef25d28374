"""Match the level names in a saved fit or an export's name map with the labels in tables.

Reading a table normalises its labels: a no-break space becomes a space, for example. A stored name
may not be normalised, and then stands for its normalised label. The exception is a fit with
separate values for several spellings of one label. Those spellings are kept apart when the tables
are read, so that the fit predicts what it did when it was made.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from spatialfit.language.labels import label
from spatialfit.language.model import Model, TableSpec


def match_levels(model: Model, stored: Iterable[str]) -> tuple[Model, dict[str, str]]:
    """The model to read the tables with, and for each stored name the label that it matches."""
    labels = {name: label(name) for name in stored}
    count = Counter(labels.values())
    apart = [
        name for name, normalised in labels.items() if name != normalised and count[normalised] > 1
    ]
    if not apart:
        return model, labels

    def keeping(spec: TableSpec) -> TableSpec:
        words, span = spec.settings.get("keep", ("", spec.span))
        return replace(spec, settings={**spec.settings, "keep": ("|".join([words, *apart]), span)})

    objects = {name: keeping(spec) for name, spec in model.objects.items()}
    model = replace(model, points=keeping(model.points), objects=objects)
    return model, labels | {name: name for name in apart}


def match_estimates(model: Model, estimates: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model to read the tables with, and the estimates with their levels renamed to match.

    `estimates` is nested: by name, and then by the level of each `per` column.
    """

    def names(value: Any) -> Iterator[str]:
        for name, inner in value.items() if isinstance(value, Mapping) else ():
            yield name
            yield from names(inner)

    def renamed(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {levels[name]: renamed(inner) for name, inner in value.items()}

    model, levels = match_levels(model, (n for value in estimates.values() for n in names(value)))
    return model, {name: renamed(value) for name, value in estimates.items()}
