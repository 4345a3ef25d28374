"""A criterion bound to its data, as a function of the predictor on the scale of one link."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.links import Link

_TINY = 1e-140  # stands for a mean of 0; its inverse can still be squared
_LAST_DIGIT = 2.0**-53  # the same for a probability of 1
_EDGE = 1e-9  # a mean this far out of range, relative to the mean response, is on its edge
_HUGE = 1e200  # derivatives are cut off here, so that sums of them stay finite
# More curvature than the truth only shortens a Newton step; this much keeps a hopeless point
# in scale and leaves the convergence quadratic to 8 digits.
_LEAST_CURVATURE = 1e-8


@dataclass(frozen=True, eq=False)
class Misfit:
    """`link` is the criterion's own, or the identity. Predictors may be a batch, points last.

    Under the identity a mean can leave its range, where the loss is infinite. With a `softness`
    it goes on as a parabola from that share of the way between the edge and the response. This
    is convex and nowhere above the true loss, so its bounds hold.
    """

    criterion: Criterion
    link: Link
    measured: Floats
    weights: Floats
    softness: float = 0.0
    whiten: Callable[[Floats], Floats] | None = None  # replaces the weights of squares

    @property
    def convex(self) -> bool:
        return self.link in self.criterion.convex_in

    @property
    def has_edges(self) -> bool:
        return self.link != self.criterion.link

    @cached_property
    def negligible(self) -> float:
        return self.criterion.negligible(self.measured, self.weights)

    def softened(self, softness: float) -> Misfit:
        return replace(self, softness=softness) if self.has_edges else self

    def first_guess(self) -> Floats:
        return self.link.predictor(self.criterion.first_guess(self.measured, self.weights))

    def losses(self, predictor: Floats) -> Floats:
        """Each point's loss, unweighted."""
        with np.errstate(all="ignore"):
            if not self.has_edges:
                loss = self.criterion.loss(self.measured, predictor)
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
        """For squares: an array with the points first, as rows whose errors are alike."""
        if self.whiten:
            return self.whiten(rows)
        return rows * np.sqrt(self.weights).reshape(-1, *[1] * (rows.ndim - 1))

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The objective's slope and curvature by each point's predictor."""
        with np.errstate(all="ignore"):
            if self.has_edges:
                inner, slope, curvature = self._continued(predictor)
                slope = slope + curvature * (predictor - inner)
            else:
                slope, curvature = self.criterion.derivatives(self.measured, predictor)
        slope, curvature = (np.fmax(np.fmin(x, _HUGE), -_HUGE) for x in (slope, curvature))
        return self.weights * slope, self.weights * curvature

    def working(self, predictor: Floats) -> tuple[Floats, Floats]:
        """`root` and `residual`: a change d adds about |residual - root * d|^2 - |residual|^2."""
        slope, curvature = self.derivatives(predictor)
        least = _LEAST_CURVATURE * np.abs(slope)
        if self.has_edges:
            least = least / self._scale
            if not self.convex:  # Fisher's scoring
                mean = self._inside(predictor)
                curvature = 2 * np.minimum(self.criterion.information(mean, self.weights), _HUGE)
        root = np.sqrt(np.maximum(curvature, least) / 2)
        return root, -slope / (2 * np.where(root > 0, root, 1.0))

    def onto_edges(self, mean: Floats) -> Floats:
        """The means, with those that rounding has put just out of range brought back."""
        if not self.has_edges:
            return mean
        own = self.criterion.link
        clipped = np.clip(mean, own.lowest, own.highest)
        return np.where(np.abs(mean - clipped) <= _EDGE * self._scale, clipped, mean)

    def is_softened_at(self, predictor: Floats) -> bool:
        """Whether the softened loss is another than the true one here."""
        if not self.softness:
            return False
        mean = self.onto_edges(predictor)
        return bool(
            (np.abs(mean - self._inside(mean)) > 2 * self._rounding)[self.weights > 0].any()
        )

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(self.measured).mean()) or 1.0

    @cached_property
    def _rounding(self) -> Floats:
        return np.where(self.measured == self.criterion.link.highest, _LAST_DIGIT, _TINY)

    def _at_mean(self, mean: Floats) -> Floats:
        return self.criterion.loss(self.measured, self.criterion.link.predictor(mean))

    def _inside(self, mean: Floats) -> Floats:
        own, y = self.criterion.link, self.measured
        low, high = np.maximum(self.softness * y, _TINY), np.full_like(y, np.inf)
        if own.highest < np.inf:
            high = own.highest - np.maximum(self.softness * (own.highest - y), _LAST_DIGIT)
        return np.clip(mean, low, high)

    def _continued(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """The nearest mean at which the true loss holds, and the parabola from there."""
        own, y, inner = self.criterion.link, self.measured, self._inside(mean)
        slope, curvature = self.criterion.derivatives(y, own.predictor(inner))
        rate, bend = own.rates(inner)
        curvature = np.maximum(curvature * rate**2 + slope * bend, 0)
        # A response on the edge has a finite loss there, so nothing else holds its mean back.
        curvature = np.where((y == own.lowest) & (inner < self._scale * _EDGE), 0, curvature)
        if self.softness:
            out = ((y == own.lowest) & (mean < y)) | ((y == own.highest) & (mean > y))
            curvature = np.where(out, 1 / (self.softness * self._scale), curvature)
        return inner, slope * rate, curvature
