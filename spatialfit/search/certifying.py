"""Turn a master solution into a certificate, and act on what the checker says of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.terms import Term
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


@dataclass(frozen=True, eq=False)
class Proposal:
    """A `multiple` of a `master` solution's dual vector, which should prove a bound for its box.

    `multipliers` and `targets` are as in `Certificate`.
    """

    master: MasterSolution
    multiple: float
    multipliers: Floats
    targets: dict[tuple[Term, int], float]

    @classmethod
    def of(cls, iterate: Iterate, pricing: Pricing, aim: float) -> Proposal:
        """The proposal that is to reach `aim`."""
        multiple = pricing.estimate()[1]
        multipliers = 2 * multiple * pricing.multipliers
        return cls(iterate.master, multiple, multipliers, pricing.targets(aim))


def certificate_of(
    proof: Proof, reduced: Reduced, proposals: Sequence[Proposal], cancel: Mask
) -> Certificate:
    """One batch of some proposals, in all of which the same amplitudes (k,) are cancelled."""
    keys = dict.fromkeys(key for each in proposals for key in each.targets)
    return Certificate(
        *_tangents(proof, reduced, proposals),
        multipliers=np.array([each.multipliers for each in proposals]),
        cancel=np.tile(cancel, (len(proposals), 1)),
        amplitudes=np.zeros((len(proposals), len(cancel))),
        targets={x: np.array([each.targets.get(x, -np.inf) for each in proposals]) for x in keys},
    )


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

    certificate = certificate_of(proof, reduced, [Proposal.of(iterate, pricing, aim)], cancel)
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


def _tangents(
    proof: Proof, reduced: Reduced, proposals: Sequence[Proposal]
) -> tuple[Floats, Floats]:
    """The predictors and the gradients (proposals, points) at the measured points."""
    misfit, masters = proof.separable.problem.misfit, [each.master for each in proposals]
    if misfit.criterion.quadratic:
        root = np.sqrt(misfit.weights)
        duals = np.transpose([each.multiple * each.master.dual for each in proposals])
        residual = np.ascontiguousarray(reduced.restore(duals).T)
        predictor = misfit.measured - residual / np.where(root > 0, root, 1.0)
        gradient = -2 * root * residual
    else:
        predictor = np.array([each.predictor for each in masters])
        gradient = -2 * np.array([each.dual for each in masters])
    if misfit.has_edges:
        link, measured = misfit.criterion.link, misfit.measured
        exact = [each.misfit.nearest_exact_mean(each.predictor) for each in masters]
        inside = (link.lowest < measured) & (measured < link.highest)
        return np.where(inside, exact, predictor), gradient
    size = np.abs(gradient)
    gradient[size <= _NO_GRADIENT * size.max(axis=1, keepdims=True)] = 0
    return predictor, gradient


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
