"""Turn a master solution into a certificate, and act on what the checker says of it."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.monitor import checkpoint
from spatialfit.proof.boxes import Box, Place
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof
from spatialfit.search.amplitudes import Amplitudes, ColumnKey
from spatialfit.search.master_problem import MasterSolution
from spatialfit.search.pricing import Iterate, Pricing
from spatialfit.search.range_columns import RangeColumns
from spatialfit.search.reduction import Reduced

_NO_GRADIENT = 1e-13  # relative to the largest: such a point is left out of the bound


def certify(
    proof: Proof,
    reduced: Reduced,
    box: Box,
    iterate: Iterate,
    pricing: Pricing,
    cancel: Mask,
    aim: float,
) -> set[ColumnKey]:
    """Offer an iterate to the checker until the box's bound reaches `aim`, or cannot.

    Between offers, enclosures are refined where their errors are what stands in the way. Returns
    any columns that the checker found to be too steep, which pricing's samples had missed.
    """
    ranges = {
        (index, sign): (column_set, request)
        for (index, sign), request in pricing.requests.items()
        if isinstance(column_set := reduced.column_sets[index], RangeColumns)
    }
    entering: set[ColumnKey] = set()
    for (index, sign), (column_set, request) in ranges.items():
        places: list[Place] = []
        while not places and column_set.refine_ahead(box, request):
            places = column_set.price(box, request)[1]
        entering.update((index, place, sign) for place in places)
    if entering.difference(iterate.members):
        return entering

    multiple = pricing.estimate()[1]
    predictor, gradient = tangent_of(proof, reduced, iterate.master, multiple)
    targets = {
        (column_set.enclosure.term, sign): -2 * (request.level + sign * request.shift)
        for (_, sign), (column_set, request) in ranges.items()
    }
    multipliers, amplitudes = 2 * multiple * pricing.multipliers, np.zeros((1, len(cancel)))
    certificate = Certificate(
        predictor[None], gradient[None], multipliers[None], cancel[None], amplitudes, (), targets
    )
    entering, refined = set(), True
    while refined and not entering:
        checkpoint(1e6 + 300_000 * len(reduced.column_sets))
        verdict, refined = proof.check(box, certificate), False
        if verdict.bound >= aim:
            break
        for (index, sign), (column_set, request) in ranges.items():
            if missed := verdict.slopes.get((column_set.enclosure.term, sign)):
                steep = column_set.respond(box, request, missed, 2.0)
                refined |= steep is None
                entering.update((index, place, sign) for place in steep or ())
    return entering


def tangent_of(
    proof: Proof, reduced: Reduced, master: MasterSolution, multiple: float = 1.0
) -> tuple[Floats, Floats]:
    """The predictor and the gradient at the measured points, for a multiple of a dual vector."""
    misfit = proof.separable.problem.misfit
    if misfit.criterion.quadratic:
        root = np.sqrt(misfit.weights)
        residual = multiple * reduced.restore(master.dual)
        predictor = misfit.measured - residual / np.where(root > 0, root, 1.0)
        gradient = -2 * root * residual
    else:
        predictor, gradient = master.predictor, -2 * master.dual
    if misfit.has_edges:
        inside = (misfit.criterion.link.lowest < misfit.measured) & (
            misfit.measured < misfit.criterion.link.highest
        )
        predictor = np.where(inside, master.misfit.nearest_exact_mean(predictor), predictor)
        return predictor, gradient
    return predictor, np.where(
        np.abs(gradient) > _NO_GRADIENT * np.abs(gradient).max(), gradient, 0
    )


def cancellable(box: Box, amplitudes: Amplitudes, tight: set[int], everything: bool) -> Mask | None:
    """The amplitudes of either sign whose slopes the checker should cancel.

    Those are the unbounded ones, or with `everything` all that are not `tight` at a bound. None if
    an unbounded one still has several columns, as no gradient could then give a finite bound.
    """
    cancel, is_open = np.zeros(len(box.lower), dtype=bool), box.low < box.high
    for amplitude, sizes in amplitudes.sizes.items():
        if len(sizes) == 2:
            sets = amplitudes.sets[amplitude]
            is_single = not any(is_open[amplitudes.column_sets[i].axes].any() for i in sets)
            is_unbounded = any(math.isinf(most) for _, most in sizes.values())
            if is_unbounded and not is_single:
                return None
            cancel[amplitude] = (
                is_single and amplitude not in tight and (is_unbounded or everything)
            )
    return cancel
