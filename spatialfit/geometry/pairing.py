"""The pairs of each neighbourhood, whatever the kind of its objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from spatialfit.errors import ModelError
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.neighbours import nth_distance
from spatialfit.geometry.query import Query, Survey
from spatialfit.language import expressions as e


def pair_up(
    survey: Survey, layers: Mapping[str, Layer], wanted: Sequence[e.Neighbourhood]
) -> dict[e.Neighbourhood, Paired]:
    found = {}
    # A mean's weights come first, as they say how accurate its top must be.
    for over in sorted(wanted, key=lambda over: over.word != "weights"):
        found[over] = _pairs_of(layers[over.table], Query(survey, over))
        survey.paired[over] = found[over].pairs
    return {over: found[over] for over in wanted}


def _pairs_of(layer: Layer, query: Query) -> Paired:
    over, origin = query.over, layer.table.origin
    if over.word != "sum" and layer.dimension:
        if over.nearest is not None:
            message = f"'nearest' counts whole objects, but this runs over {layer.noun}"
            raise ModelError(message, query.span, "Use 'within', or divide two sums.")
        return layer.integrate(query)
    if over.word == "integral":
        message = f"{origin} holds {layer.noun}, which have no length or area to integrate over"
        raise ModelError(message, query.span, f"Add them up with sum({over.table} ...).")
    paired = layer.pair(query)
    pairs = paired.pairs
    if over.nearest is not None:  # twice the slack, for both distances of a tie are rounded
        last = nth_distance(pairs, over.nearest)[pairs.point] + pairs.slack
        pairs = pairs.take(pairs.least_distance() <= last)
    if over.density is not None:
        pairs = replace(pairs, measure=query.density(pairs))
    return replace(paired, pairs=pairs)
