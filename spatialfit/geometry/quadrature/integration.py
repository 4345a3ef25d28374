"""Build the quadrature of one neighbourhood adaptively.

Choose panels (intervals of distance) for some trial values of the estimates, merge the pairs in
them into Gauss nodes, and bound the error over the estimates' whole ranges. If it is too large,
start again, with the values at which it was and with the sizes that the integrals have there.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.diagnostics.landscapes import inaccurate_integral, radius_in_rings
from spatialfit.geometry.pairs import Pairs, varies_with_pair
from spatialfit.geometry.quadrature.arguments import TrialValues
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
_FEW_PAIRS = 100  # for each point: so many are quick, merged or not
_MOST_UNMERGED = 2e7  # pairs; with more, merging that cannot be proven is better than none


@dataclass(frozen=True, eq=False)
class _Attempt:
    panels: Panels
    rule: CompositeRule
    nodes: Pairs
    accuracy: Accuracy


class QuadratureBuilder:
    """Builds the quadrature for a `query`, whose objects lie in a `domain`.

    `object_values` gives the values that a data expression takes on the objects. Builders that
    share a dictionary of `known_panels` start from the very same panels if their kernels are alike.

    Attributes:
        first_panels: Those that the objects will be merged on first; None if none suit the kernels.
    """

    def __init__(
        self,
        query: Query,
        domain: IntegrationDomain,
        object_values: Callable[[e.Expr], Floats],
        known_panels: dict[Hashable, Panels | None] | None = None,
    ) -> None:
        self._query, self._domain = query, domain
        # A raster's cells are tested before they are merged. A shape has no single distance to
        # test, so its conditions become part of the kernels, and are applied to the nodes last.
        conditions = [] if domain.is_raster else query.pair_conditions
        self._conditions = list(filter(varies_with_pair, conditions))
        self._kernels = kernels = Kernels(query, self._conditions, object_values)
        query.context.stepwise.update(kernels.stepwise_estimates())
        self._can_stay_unmerged = (
            domain.is_raster and domain.cells_in_reach * len(query.points) <= _MOST_UNMERGED
        )
        self._trials = kernels.trials(_PANEL_TRIALS, seed=0)
        known_panels = {} if known_panels is None else known_panels
        if (key := (kernels.signature(), domain)) not in known_panels:
            known_panels[key] = self._panels(self._trials, _TARGET, None)
        self.first_panels = known_panels[key]

    def build(self, merge: Callable[[Panels], Pairs]) -> tuple[Pairs, float, bool]:
        """The nodes, a bound on their relative error, and whether a radius is resolved in rings.

        `merge` gives the objects' nodes on some panels. A raster that cannot be merged accurately
        is left unmerged. For shapes there is no such way out: a kernel that polynomials cannot
        approximate raises ModelError, and one that has no integral raises DataError.
        """
        query, best = self._query, self._best_attempt(merge)
        if self._domain.is_raster and not (best and self._is_worth_merging(best.accuracy)):
            return merge(Panels.unmerged(self._domain.end)), 0.0, False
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
            check = QuadratureCheck(self._kernels, best.panels, best.rule, best.nodes, True)
            error = 2 * check.accuracy(np.inf).anywhere  # a radius between the trials may do worse
            query.context.warnings.append(radius_in_rings(query.span, RING_RATIO - 1))
        elif error > _INACCURATE:
            query.context.warnings.append(inaccurate_integral(query.span, error))
        elif best.panels.piecewise_constant and not best.accuracy.hard:
            error = 0.0
        if query.over.word != "integral":  # a mean has the errors of two integrals
            error *= 2
        return replace(query.passing(best.nodes, self._conditions), rule=best.rule), error, in_rings

    def _is_worth_merging(self, accuracy: Accuracy) -> bool:
        if self._can_stay_unmerged:
            return accuracy.anywhere <= _ACCEPTED
        return accuracy.at_centres <= _INACCURATE

    def _panels(self, trials: TrialValues, target: float, means: Floats | None) -> Panels | None:
        kernels, domain = self._kernels, self._domain
        if self._can_stay_unmerged and not kernels.are_known:
            return None
        panels = choose_panels(kernels, trials, domain, target, means)
        if panels is None or not domain.is_raster:
            return panels
        if panels.pairs_in_reach(domain) > max(domain.cells_in_reach / 2, _FEW_PAIRS):
            return None  # merging would gain little
        _, may_have_kink = undecided_panels(kernels, panels.rule(domain))
        return replace(panels, orders=np.where(may_have_kink, 0, panels.orders))

    def _best_attempt(self, merge: Callable[[Panels], Pairs]) -> _Attempt | None:
        """The nodes with the least error; None if no panels suit the kernels."""
        panels, trials = self.first_panels, self._trials
        best: _Attempt | None = None
        for attempt in range(1, _ATTEMPTS + 1):
            if panels is None:
                break
            rule, nodes = panels.rule(self._domain), merge(panels)
            rule = replace(rule, is_complete=not undecided_panels(self._kernels, rule)[0].any())
            check = QuadratureCheck(self._kernels, panels, rule, nodes, with_rings=False)
            accuracy = check.accuracy(_ACCEPTED)
            if not best or not accuracy.hard or accuracy.at_centres < best.accuracy.at_centres:
                best = _Attempt(panels, rule, nodes, accuracy)
            if accuracy.hard is None or attempt == _ATTEMPTS:
                break
            # Either the trials missed a hard case, or the landscape is emptier than was assumed.
            trials = trials.joined(accuracy.hard)
            panels = self._panels(trials, _TARGET / 2**attempt, check.mean_values(trials))
        return best
