"""The `Likelihood`: -2 log L with the random effects integrated out, by Laplace's method.

With the effects u = S v for their spreads S, and D(u) the -2 log-likelihood given them,

    -2 log L = D(u) + |v|^2 + log det K,    K = I + S (D'' / 2) S,

at the v that minimises the first two terms. This is exact where D is quadratic in u.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.likelihood.channels import Matrix
from spatialfit.likelihood.correlated import Correlated
from spatialfit.likelihood.correlation import Field
from spatialfit.likelihood.expansion import Expansion
from spatialfit.likelihood.independent import Independent
from spatialfit.likelihood.jets import Expressions
from spatialfit.likelihood.unknowns import unknowns_of

_NONE: Ints = np.empty(0, dtype=np.intp)
_MOST_STEPS = 60  # to the modes; an exponential's tail is crossed one unit a step
_SETTLED = 1e-18  # the determinant errs by the root of what a further step promises
_NEAR = 1e-7  # a smaller promise is below the rounding of the objective, so the step is trusted
_TRUSTED = 1e3  # a larger fall is checked, since the rounding of its forecast would show
_STEP = 1e-4  # of the determinant's forward differences, in standard errors


@dataclass(frozen=True, eq=False)
class Point:
    """`values` has the random effects at their modes."""

    objective: float  # infinite where the likelihood is 0 or undefined
    values: Floats


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The objective's slope and curvature in working coordinates, and how the modes follow."""

    slope: Floats
    curvature: Floats
    sizes: Floats  # a positive curvature for each parameter, which scales its steps
    follow: Floats


@dataclass(frozen=True, eq=False)
class Pivots:
    """A positive definite matrix, factored. `colour` gives independent normals its covariance."""

    solve: Callable[[Floats], Floats]
    colour: Callable[[Floats], Floats]
    pivots: Floats


def factored(stiffness: Matrix, spreads: Floats, diagonal: Floats, order: Ints) -> Pivots | None:
    """K, with this `diagonal` in place of I, eliminated in this order. None unless positive."""
    from scipy.linalg.lapack import dpotrf, dpotrs
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    back = np.argsort(order)
    scaled = stiffness * (spreads[:, None] / 2) * spreads
    if isinstance(stiffness, np.ndarray):
        root, failed = dpotrf((scaled + np.diag(diagonal))[order][:, order], lower=1)
        if failed or not np.isfinite(root.diagonal()).all():
            return None
        return Pivots(
            lambda b: dpotrs(root, b[order], lower=1)[0][back],
            lambda z: (root @ z)[back],
            root.diagonal()[back] ** 2,
        )
    matrix = (scaled + diags_array(diagonal)).tocsr()[order][:, order].tocsc()
    try:
        found = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots, placed = found.U.diagonal(), found.perm_c[back]
    if not (pivots > 0).all():
        return None
    return Pivots(
        lambda b: found.solve(b[order])[back],
        lambda z: (found.L @ (np.sqrt(pivots) * z))[placed],
        pivots[placed],
    )


class Likelihood:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.field = Field(problem) if problem.model.correlation else None
        self.unknowns = unknowns_of(problem, self.field.ranges if self.field else None)
        self.expressions = Expressions(problem, self.unknowns)
        # Under squares, an affine model is exactly quadratic in its straight parameters.
        model, self._straight = problem.model, np.zeros(len(self.unknowns.parameters), dtype=bool)
        if (
            self.unknowns.effects
            and model.criterion.quadratic
            and self.expressions.is_whole(model.prediction)
        ):
            self._straight = self.expressions.channel(model.prediction).straight
        self._exact = bool(self._straight[self.unknowns.random].all())
        self._count(np.ones(len(problem.points)), np.ones(len(self.unknowns.random)))

    def _count(self, counts: Floats, copies: Floats) -> None:
        parts = self.expressions, self.unknowns, counts
        self.independent = Independent(*parts)
        self.errors = Correlated(*parts, self.field) if self.field else self.independent
        self._copies = copies
        # Copies must go before the levels that they share. Many small groups first fill in least.
        spread_of = self.unknowns.spread_of
        self.order = np.lexsort([-np.bincount(spread_of)[spread_of], copies == 1])

    def resampled(self, counts: Floats, copies: Floats) -> Likelihood:
        """With each point `counts` times, and each random level as so many independent ones."""
        other = copy.copy(self)
        other._count(counts, copies)
        return other

    def pinned(self, position: int, value: float) -> Likelihood:
        other = copy.copy(self)
        other.unknowns = self.unknowns.pinned(position, value)
        return other

    def factor(self, found: Expansion, values: Floats, damping: float = 0.0) -> Pivots | None:
        spreads = values[self.unknowns.spread_of]
        return factored(found.stiffness, spreads, self._copies * (1 + damping), self.order)

    def posterior(self, values: Floats) -> Pivots:
        """K at a fit: the inverse covariance of v, given the data and the other parameters."""
        with np.errstate(all="ignore"):
            factor = self.factor(self.errors.expand(values, _NONE), values)
        assert factor is not None, "the objective is finite here"
        return factor

    def plausible(self, values: Floats, rng: np.random.Generator) -> Floats:
        """The values with the random effects drawn around their modes."""
        drawn, levels = values.copy(), self.unknowns.random
        if len(levels):
            factor = self.posterior(values)
            noise = factor.solve(factor.colour(rng.normal(size=len(levels))))
            drawn[levels] += values[self.unknowns.spread_of] * noise
        return drawn

    def _determinant(self, factor: Pivots | None) -> float:
        return float(self._copies @ np.log(factor.pivots / self._copies)) if factor else math.inf

    def at(self, values: Floats) -> Point:
        unknowns = self.unknowns
        if unknowns.constraints and unknowns.constraints.violated(values).any():
            return Point(math.inf, values)
        with np.errstate(all="ignore"):
            if not len(unknowns.random):
                return Point(self.errors.expand(values, _NONE).value, values)
            spreads = values[unknowns.spread_of]
            start = np.where(spreads > 0, values[unknowns.random] / spreads, 0.0)
            found = self._modes(values, spreads, start)
            if math.isinf(found.objective) and start.any():
                return self._modes(values, spreads, 0 * start)
        return found

    def _modes(self, values: Floats, spreads: Floats, v: Floats) -> Point:
        def tried(v: Floats) -> tuple[Floats, Expansion, float]:
            moved = values.copy()
            moved[self.unknowns.random] = spreads * v
            found = self.errors.expand(moved, _NONE)
            return moved, found, found.value + float(self._copies @ v**2)

        (here, found, value), last = tried(v), math.inf
        for _ in range(_MOST_STEPS if math.isfinite(value) else 0):
            factor = exact = self.factor(found, here)
            for damping in 10.0 ** np.arange(0 if exact else 16):
                if factor := self.factor(found, here, damping):
                    break
            if factor is None:
                break
            slope = spreads * found.pull / 2 + self._copies * v
            step = -factor.solve(slope)
            promise = float(-slope @ step)
            if self._exact and promise < _TRUSTED:
                here[self.unknowns.random] += spreads * step
                return Point(value - promise + self._determinant(exact), here)
            if promise < _SETTLED or _NEAR > promise > last / 2:
                return Point(value + self._determinant(exact), here)
            for length in 0.25 ** np.arange(12):
                trial = tried(v + length * step)
                if trial[2] < value + (_NEAR if promise < _NEAR else 0):
                    break
            else:
                break
            v, (here, found, value), last = v + length * step, trial, promise
        return Point(math.inf, values)

    def quadratic(self, point: Point, free: Ints) -> Quadratic:
        with np.errstate(all="ignore"):
            found = self.errors.expand(point.values, free)
            sizes = np.maximum(np.abs(found.curvature.diagonal()), found.scatter.diagonal() / 100)
            if not len(self.unknowns.random):
                return Quadratic(found.slope, found.curvature, sizes, found.mixed)
            return self._integrated(point.values, free, found, sizes)

    def _integrated(self, values: Floats, free: Ints, found: Expansion, sizes: Floats) -> Quadratic:
        """A variance acts as a parameter that moves its own levels along `direct`."""
        unknowns, factor = self.unknowns, self.factor(found, values)
        assert factor is not None, "the objective is finite here"
        spreads, variances = values[unknowns.spread_of][:, None], unknowns.squared[free]
        members = unknowns.spread_of[:, None] == free
        direct = members * (-found.pull / (2 * self._copies))[:, None]
        pushed, crossed = found.stiffness @ direct, direct.T @ found.mixed
        mixed = found.mixed + pushed
        follow = -spreads * factor.solve(spreads * mixed / 2)
        curvature = found.curvature + crossed + crossed.T + direct.T @ pushed + mixed.T @ follow
        follow += direct
        # The determinant takes back half of a variance's curvature: the "average information".
        curvature[np.ix_(variances, variances)] /= 2

        levels = np.maximum(self._copies @ members, 1)
        known = np.abs(found.stiffness.diagonal()) @ members / (2 * levels)
        units = np.where(variances, (values[free] ** 2 + 1 / known) / levels**0.5, sizes**-0.5)
        steps = _STEP * np.fmin(units, np.maximum(np.abs(unknowns.working(values, free)), 1))
        before, rises = self._determinant(factor), np.zeros(len(free))
        for i, position in enumerate(free.tolist()):
            if self._exact and self._straight[position]:
                continue
            size = self.errors.step(values, position) or steps[i]
            moved, step = unknowns.nudged(values, position, size)
            moved[unknowns.random] += step * follow[:, i]
            there = found if self._exact and variances[i] else self.errors.expand(moved, _NONE)
            after = self._determinant(self.factor(there, moved))
            rises[i] = (after - before) / step if math.isfinite(after) else 0.0
        # Far above its best value, a variance has more expected information than observed.
        own = np.flatnonzero(variances)
        curvature[own, own] = sizes[own] = np.maximum(curvature[own, own], (rises**2 / levels)[own])
        sizes = np.where(curvature.diagonal() > 0, np.minimum(sizes, curvature.diagonal()), sizes)
        return Quadratic(found.slope + rises - self._copies @ direct**2, curvature, sizes, follow)
