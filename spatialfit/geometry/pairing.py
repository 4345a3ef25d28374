"""Pair the points with the objects of each neighbourhood, whatever kind those objects are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from spatialfit.errors import ModelError
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.neighbours import nth_distance
from spatialfit.geometry.query import PairingContext, PairingResult, Query
from spatialfit.language import expressions as e


def pair_neighbourhoods(
    context: PairingContext, layers: Mapping[str, Layer], wanted: Sequence[e.Neighbourhood]
) -> dict[e.Neighbourhood, PairingResult]:
    """Pair each `wanted` neighbourhood, and record its pairs in `context.finished` too.

    Raises ModelError if a neighbourhood asks for something that its objects do not have.
    """
    # A mean's weights come first, because they set how accurate its numerator must be.
    queries = [Query(context, x) for x in sorted(wanted, key=lambda over: over.word != "weights")]
    results = {}
    for name in dict.fromkeys(query.over.table for query in queries):
        layer, own = layers[name], [query for query in queries if query.over.table == name]
        integrals = [query for query in own if layer.integrates(query.over)]
        for query in integrals:
            if query.over.nearest is not None:
                message = f"'nearest' counts whole objects, but this runs over {layer.noun}"
                raise ModelError(message, query.span, "Use 'within', or divide two sums.")
        integrated = layer.integrate_all(integrals)
        for query in own:
            results[query.over] = next(integrated) if query in integrals else _pair(layer, query)
            context.finished[query.over] = results[query.over].pairs
    return {over: results[over] for over in wanted}


def _pair(layer: Layer, query: Query) -> PairingResult:
    over, origin = query.over, layer.table.origin
    if over.word == "integral":
        message = f"{origin} holds {layer.noun}, which have no length or area to integrate over"
        raise ModelError(message, query.span, f"Add them up with sum({over.table} ...).")
    result = layer.pair(query)
    pairs = result.pairs
    if over.nearest is not None:
        # Ties are kept. Both of their distances are rounded, so the slack is allowed on each side.
        cutoff = nth_distance(pairs, over.nearest)[pairs.point] + pairs.slack
        pairs = pairs.take(pairs.least_distance() <= cutoff)
    if over.density is not None:
        pairs = replace(pairs, measure=query.density(pairs))
    return replace(result, pairs=pairs)
