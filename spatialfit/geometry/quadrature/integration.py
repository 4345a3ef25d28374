"""Build the quadrature of one neighbourhood adaptively.

Choose panels (intervals of distance) for some trial values of the estimates, merge the pairs in
them into Gauss nodes, and bound the error at fresh trial values. If it is too large, start again
with a tighter target.
"""

from __future__ import annotations

from collections.abc import Callable

from spatialfit.arrays import Floats
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.diagnostics.landscapes import inaccurate_integral, radius_in_rings
from spatialfit.geometry.pairs import Pairs, varies_with_pair
from spatialfit.geometry.quadrature.error_bound import QuadratureCheck
from spatialfit.geometry.quadrature.kernels import Kernels
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels, choose_panels
from spatialfit.geometry.quadrature.smoothness import RING_RATIO
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e

_ACCEPTED = 5e-11  # so that a mean, the ratio of two integrals, is within 1e-10
_TARGET = 3e-12  # for one panel, as several add up and a real landscape has gaps
_DIVERGENT = 1e-4  # an error beyond it comes from a curve that has no integral
_PANEL_TRIALS = 32  # of each argument; neighbouring scales then need the same nodes
_CHECK_TRIALS = 96  # more, so that the check sees what falls between the panels' trials
_ATTEMPTS = 3  # each reads the objects again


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
    best = _best_attempt(kernels, domain, merge)
    if domain.is_raster and (best is None or best[0] > _ACCEPTED):
        return merge(Panels.unmerged(domain.end)), 0.0, False
    if best is None:
        raise ModelError(
            "this curve is too narrow, or too abrupt in bearing, to integrate over shapes",
            query.span,
            "Use a smooth function of direction, such as cos(bearing - wind), or give the "
            "landscape as a raster.",
        )
    error, check = best
    if not error <= _DIVERGENT:  # which is also true of NaN
        raise DataError(
            "this integral cannot be computed for all the values that its estimates allow",
            query.span,
            "A curve such as distance^-2 has no integral around a point that lies on a shape. "
            "Use shifted_power, add 'where distance > 1', or narrow the bounds.",
        )
    in_rings = bool(check.panels.is_ring.any())
    if in_rings:
        error = check.relative_error(with_rings=True)
        query.context.warnings.append(radius_in_rings(query.span, RING_RATIO - 1))
    elif error > 2 * _ACCEPTED:
        query.context.warnings.append(inaccurate_integral(query.span, error))
    if query.over.word != "integral":  # a mean has the errors of two integrals
        error *= 2
    return query.passing(check.nodes, conditions), error, in_rings


def _best_attempt(
    kernels: Kernels, domain: IntegrationDomain, merge: Callable[[Panels], Pairs]
) -> tuple[float, QuadratureCheck] | None:
    """The least error reached, with its nodes; None if no panels suit the kernels."""
    trials = kernels.trials(_PANEL_TRIALS, seed=0)
    coverage = 1.0
    best: tuple[float, QuadratureCheck] | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        panels = choose_panels(kernels, trials, domain, _TARGET, coverage)
        if panels is None:
            break
        fresh_trials = kernels.trials(_CHECK_TRIALS, seed=attempt)
        check = QuadratureCheck(kernels, panels, merge(panels), fresh_trials)
        error = check.relative_error(with_rings=False)
        if best is None or error < best[0]:
            best = error, check
        if error <= _ACCEPTED:
            break
        # Either the trials missed a hard case, or the landscape is emptier than was assumed.
        trials = trials.joined(fresh_trials)
        coverage *= (_TARGET / error) ** attempt
    return best
