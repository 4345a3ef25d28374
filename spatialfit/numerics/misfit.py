"""The objective as a function of the predictor:  f(p) = sum over points of weight * loss(y, p).

The predictor p is on the scale of a link: the criterion's own, such as the log for counts, or the
identity where the model gives the mean itself. Arrays have the points on their last axis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.links import Link
from spatialfit.criteria.sample import Groups

_TINY = 1e-140  # stands for a mean of 0; its inverse can still be squared
_LAST_DIGIT = 2.0**-53  # the same for a probability of 1
_EDGE = 1e-9  # a mean this far out of range, relative to the mean response, is on its edge
_HUGE = 1e200  # derivatives are cut off here, so that sums of them stay finite
# More curvature than the truth only shortens a Newton step; this much keeps a hopeless point
# in scale and leaves the convergence quadratic to 8 digits.
_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True, eq=False)
class Misfit:
    """A criterion bound to its responses `measured` (points,) and their `weights` (points,).

    Under the identity link, a mean can leave its valid range, where the loss is infinite. With a
    `softness` s > 0 the loss is continued as a parabola, from the share s of the way between the
    edge of that range and the response. That is convex and nowhere above the true loss.

    For squares with correlated errors, `whiten` takes arrays (points, ...) to rows whose errors
    are independent, and replaces the weights.

    For counts under the log link, `strata` gives each of some groups of points a free intercept.
    Those are always at their best values, so that the objective is the conditional logit's.
    """

    criterion: Criterion
    link: Link
    measured: Floats
    weights: Floats
    softness: float = 0.0
    whiten: Callable[[Floats], Floats] | None = None  # replaces the weights of squares
    strata: Groups | None = None

    @property
    def convex(self) -> bool:
        """Whether the objective is convex in the predictor."""
        return self.link in self.criterion.convex_in

    @property
    def has_edges(self) -> bool:
        """Whether the predictor is a mean that can leave its valid range."""
        return self.link != self.criterion.link

    @cached_property
    def negligible(self) -> float:
        """An objective this small is zero, as far as floating point can tell."""
        return self.criterion.negligible(self.measured, self.weights)

    def softened(self, softness: float) -> Misfit:
        """The same misfit with this softness, if it has edges."""
        return replace(self, softness=softness) if self.has_edges else self

    def first_guess(self) -> Floats:
        """A predictor near the data at which the loss is finite."""
        return self.link.predictor(self.criterion.first_guess(self.measured, self.weights))

    def with_intercepts(self, predictor: Floats) -> Floats:
        """The predictor with each stratum's best intercept added, if there are strata."""
        if self.strata is None:
            return predictor
        with np.errstate(all="ignore"):
            predictor = predictor - self.strata.largest_by_row(predictor)
            return predictor - np.log(self.strata.totals_by_row(np.exp(predictor)) / self._counts)

    @cached_property
    def _counts(self) -> Floats:
        assert self.strata is not None
        return np.maximum(self.strata.totals_by_row(self.measured), _TINY)

    def weighted(self, columns: Floats, sqrt_weights: Floats) -> Floats:
        """Columns (..., points) for a least-squares step: weighted, and centred in any strata."""
        if self.strata is not None:
            weights = sqrt_weights**2
            totals = self.strata.totals_by_row(weights) + _TINY**2
            columns = columns - self.strata.totals_by_row(columns * weights) / totals
        return columns * sqrt_weights

    def losses(self, predictor: Floats) -> Floats:
        """Each point's loss, unweighted."""
        with np.errstate(all="ignore"):
            if not self.has_edges:
                loss = self.criterion.loss(self.measured, self.with_intercepts(predictor))
            elif self.softness:
                inner, slope, curvature = self._continued(predictor)
                beyond = predictor - inner
                loss = self._at_mean(inner) + beyond * (slope + curvature * beyond / 2)
            else:
                loss = self._at_mean(self.onto_edges(predictor))
        return np.where(np.isnan(loss), np.inf, loss)

    def total(self, predictor: Floats) -> Floats:
        """The objective."""
        if self.whiten:
            return np.asarray(np.square(self.whiten((self.measured - predictor).T)).sum(axis=0))
        with np.errstate(over="ignore"):
            return np.asarray(np.where(self.weights > 0, self.losses(predictor), 0) @ self.weights)

    def whitened(self, rows: Floats) -> Floats:
        """For squares: an array (points, ...) as rows whose errors are independent and alike."""
        if self.whiten:
            return self.whiten(rows)
        if (self.weights == 1).all():
            return rows
        return rows * np.sqrt(self.weights).reshape(-1, *[1] * (rows.ndim - 1))

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The objective's slope and curvature by each point's predictor."""
        with np.errstate(all="ignore"):
            if self.has_edges:
                inner, slope, curvature = self._continued(predictor)
                slope = slope + curvature * (predictor - inner)
            else:
                predictor = self.with_intercepts(predictor)
                slope, curvature = self.criterion.derivatives(self.measured, predictor)
        slope, curvature = (np.fmax(np.fmin(x, _HUGE), -_HUGE) for x in (slope, curvature))
        return self.weights * slope, self.weights * curvature

    def working(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The square roots of the working weights, and the weighted working residuals.

        They give the quadratic model: a change d of the predictor adds about
        |residual - sqrt_weights * d|^2 - |residual|^2 to the objective.
        """
        slope, curvature = self.derivatives(predictor)
        least = _LEAST_CURVATURE * np.abs(slope)
        if self.has_edges:
            least = least / self._scale
            if not self.convex:  # Fisher's scoring
                mean = self.nearest_exact_mean(predictor)
                curvature = 2 * np.minimum(self.criterion.information(mean, self.weights), _HUGE)
        sqrt_weights = np.sqrt(np.maximum(curvature, least) / 2)
        return sqrt_weights, -slope / (2 * np.where(sqrt_weights > 0, sqrt_weights, 1.0))

    def onto_edges(self, mean: Floats) -> Floats:
        """The means, with those that rounding has put just out of range brought back."""
        if not self.has_edges:
            return mean
        link = self.criterion.link
        clipped = np.clip(mean, link.lowest, link.highest)
        return np.where(np.abs(mean - clipped) <= _EDGE * self._scale, clipped, mean)

    def is_softened_at(self, predictor: Floats) -> bool:
        """Whether the softened loss is another than the true one here."""
        if not self.softness:
            return False
        mean = self.onto_edges(predictor)
        return bool(
            (np.abs(mean - self.nearest_exact_mean(mean)) > 2 * self._rounding)[
                self.weights > 0
            ].any()
        )

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(self.measured).mean()) or 1.0

    @cached_property
    def _rounding(self) -> Floats:
        return np.where(self.measured == self.criterion.link.highest, _LAST_DIGIT, _TINY)

    def _at_mean(self, mean: Floats) -> Floats:
        return self.criterion.loss(self.measured, self.criterion.link.predictor(mean))

    def nearest_exact_mean(self, mean: Floats) -> Floats:
        """The nearest mean at which the softened loss is the true one."""
        link, y = self.criterion.link, self.measured
        low, high = np.maximum(self.softness * y, _TINY), np.full_like(y, np.inf)
        if link.highest < np.inf:
            high = link.highest - np.maximum(self.softness * (link.highest - y), _LAST_DIGIT)
        return np.clip(mean, low, high)

    def _continued(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """The nearest mean at which the true loss holds, and the slope and curvature there."""
        link, y, inner = self.criterion.link, self.measured, self.nearest_exact_mean(mean)
        slope, curvature = self.criterion.derivatives(y, link.predictor(inner))
        rate, second_rate = link.rates(inner)
        curvature = np.maximum(curvature * rate**2 + slope * second_rate, 0)
        # A response on the edge has a finite loss there, so nothing else holds its mean back.
        curvature = np.where((y == link.lowest) & (inner < self._scale * _EDGE), 0, curvature)
        if self.softness:
            out = ((y == link.lowest) & (mean < y)) | ((y == link.highest) & (mean > y))
            curvature = np.where(out, 1 / (self.softness * self._scale), curvature)
        return inner, slope * rate, curvature
