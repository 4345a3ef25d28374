"""The pairs of one neighbourhood, whatever the kind of its objects."""

from __future__ import annotations

from dataclasses import replace

from spatialfit.errors import ModelError
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.neighbours import nth_distance
from spatialfit.geometry.query import Query, Reach

__all__ = ["Reach", "pair_up"]


def pair_up(layer: Layer, query: Query) -> Paired:
    over, origin = query.over, layer.table.origin
    if over.word != "sum" and layer.dimension:
        if over.nearest is not None:
            message = f"'nearest' counts whole objects, but a mean of {layer.noun} is an integral"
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
