"""Match the level names of a saved fit or name map with the labels that tables give.

A stored name may hold spaces that a label does not, such as a no-break space. It then stands
for its label, unless the fit had separate values for several spellings of that label: those
stay apart, so that the fit predicts what it did when it was made.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from spatialfit.language.labels import label
from spatialfit.language.model import Model, TableSpec


def match_levels(model: Model, stored: Iterable[str]) -> tuple[Model, dict[str, str]]:
    """The model to read the tables with, and the level that each stored name then is."""
    labels = {name: label(name) for name in stored}
    count = Counter(labels.values())
    apart = [name for name, own in labels.items() if name != own and count[own] > 1]
    if not apart:
        return model, labels

    def keeping(spec: TableSpec) -> TableSpec:
        words, span = spec.settings.get("keep", ("", spec.span))
        return replace(spec, settings={**spec.settings, "keep": ("|".join([words, *apart]), span)})

    objects = {name: keeping(spec) for name, spec in model.objects.items()}
    model = replace(model, points=keeping(model.points), objects=objects)
    return model, labels | {name: name for name in apart}


def match_estimates(model: Model, estimates: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """As `match_levels`, for estimates that are nested by name and then by level."""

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
