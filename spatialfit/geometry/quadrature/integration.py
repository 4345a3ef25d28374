"""Build the quadrature of one neighbourhood adaptively.

Choose panels (intervals of distance) for some trial values of the estimates, merge the pairs in
them into Gauss nodes, and bound the error over the estimates' whole ranges. If it is too large,
start again, with the values at which it was and with the sizes that the integrals have there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.diagnostics.landscapes import inaccurate_integral, radius_in_rings
from spatialfit.geometry.pairs import Pairs, varies_with_pair
from spatialfit.geometry.quadrature.error_bound import Accuracy, QuadratureCheck
from spatialfit.geometry.quadrature.kernels import Kernels
from spatialfit.geometry.quadrature.panel_choice import choose_panels
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.geometry.quadrature.smoothness import RING_RATIO, undecided_panels
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e

_ACCEPTED = 1e-10
_TARGET = 3e-12  # for one panel, as several add up and a real landscape has gaps
_INACCURATE = 1e-9  # an error beyond it is warned of
_DIVERGENT = 1e-4  # an error beyond it comes from a curve that has no integral
_PANEL_TRIALS = 32  # of each argument; neighbouring scales then need the same nodes
_ATTEMPTS = 3  # each reads the objects again
_MOST_UNMERGED = 2e7  # pairs; with more, merging that cannot be proven is better than none


@dataclass(frozen=True, eq=False)
class _Attempt:
    panels: Panels
    rule: CompositeRule
    nodes: Pairs
    accuracy: Accuracy


def build_quadrature(
    query: Query,
    domain: IntegrationDomain,
    object_values: Callable[[e.Expr], Floats],
    merge: Callable[[Panels], Pairs],
) -> tuple[Pairs, float, bool]:
    """The nodes, a bound on their relative error, and whether a radius is resolved only in rings.

    `object_values` gives the values that a data expression takes on the objects. `merge` gives the
    objects' nodes on some panels. A raster that cannot be merged accurately is left unmerged. For
    shapes there is no such way out: a kernel that polynomials cannot approximate raises ModelError,
    and one that has no integral raises DataError.
    """
    # A raster's cells are tested before they are merged. A shape has no single distance to test,
    # so its conditions become part of the kernels, and are applied to the nodes at the end.
    conditions = [] if domain.is_raster else list(filter(varies_with_pair, query.pair_conditions))
    kernels = Kernels(query, conditions, object_values)
    query.context.stepwise.update(kernels.stepwise_estimates())
    is_small = domain.is_raster and domain.cells_in_reach * len(query.points) <= _MOST_UNMERGED
    best = None if is_small and not kernels.are_known else _best_attempt(kernels, domain, merge)
    if domain.is_raster and (
        best is None
        or (
            best.accuracy.anywhere > _ACCEPTED
            if is_small
            else best.accuracy.at_centres > _INACCURATE
        )
    ):
        return merge(Panels.unmerged(domain.end)), 0.0, False
    if best is None:
        raise ModelError(
            "this curve is too narrow, or too abrupt in bearing, to integrate over shapes",
            query.span,
            "Use a smooth function of direction, such as cos(bearing - wind), or give the "
            "landscape as a raster.",
        )
    error = min(best.accuracy.anywhere, max(best.accuracy.at_centres, _ACCEPTED))
    if error > _DIVERGENT:
        raise DataError(
            "this integral cannot be computed for all the values that its estimates allow",
            query.span,
            "A curve such as distance^-2 has no integral around a point that lies on a shape. "
            "Use shifted_power, add 'where distance > 1', or narrow the bounds.",
        )
    in_rings = bool(best.panels.is_ring.any())
    if in_rings:
        check = QuadratureCheck(kernels, best.panels, best.rule, best.nodes, with_rings=True)
        error = 2 * check.accuracy(np.inf).anywhere  # a radius between the trials may do worse
        query.context.warnings.append(radius_in_rings(query.span, RING_RATIO - 1))
    elif error > _INACCURATE:
        query.context.warnings.append(inaccurate_integral(query.span, error))
    elif best.panels.piecewise_constant and not best.accuracy.hard:
        error = 0.0
    if query.over.word != "integral":  # a mean has the errors of two integrals
        error *= 2
    return replace(query.passing(best.nodes, conditions), rule=best.rule), error, in_rings


def _best_attempt(
    kernels: Kernels, domain: IntegrationDomain, merge: Callable[[Panels], Pairs]
) -> _Attempt | None:
    """The nodes with the least error; None if no panels suit the kernels."""
    trials = kernels.trials(_PANEL_TRIALS, seed=0)
    target, mean_values = _TARGET, None
    best: _Attempt | None = None
    for _ in range(_ATTEMPTS):
        panels = choose_panels(kernels, trials, domain, target, mean_values)
        if panels is None:
            break
        if domain.is_raster and panels.pairs_in_reach(domain) > max(domain.cells_in_reach / 2, 100):
            break  # merging would gain little
        for_data, for_any = undecided_panels(kernels, panels.rule(domain))
        if domain.is_raster:
            panels = replace(panels, orders=np.where(for_any, 0, panels.orders))
        rule = replace(panels.rule(domain), is_complete=domain.is_raster or not for_data.any())
        nodes = merge(panels)
        check = QuadratureCheck(kernels, panels, rule, nodes, with_rings=False)
        accuracy = check.accuracy(_ACCEPTED)
        if best is None or accuracy.at_centres < best.accuracy.at_centres or accuracy.hard is None:
            best = _Attempt(panels, rule, nodes, accuracy)
        if accuracy.hard is None:
            break
        # Either the trials missed a hard case, or the landscape is emptier than was assumed.
        trials = trials.joined(accuracy.hard)
        target, mean_values = target / 2, check.mean_values(trials)
    return best
