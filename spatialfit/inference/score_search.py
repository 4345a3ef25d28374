"""The search for an effect, repeated cheaply on many responses: a maximised score statistic.

Take a fitted null model, in which some amplitudes are 0. For n points, let s be a response's score
and S its covariance (see `working_model`). The columns of X, (n, p), are the derivatives of the
means by the parameters that the null model estimates. A *candidate* d(t), (n,), is the derivative
by one tested amplitude, with its shapes at the values t. To second order, freeing that amplitude
and refitting the rest gains, in twice the log-likelihood,

    (u' s)^2 / (u' S u),    where u = d(t) - X (X' S X)^-1 X' S d(t).

The statistic is the greatest gain over t, among those of a sign that the bounds allow. Several
amplitudes enter one after another, the best first. With a dispersion, the gain is divided by the
null model's residual sum of squares. For least squares and one amplitude, the statistic then orders
responses just as the likelihood ratio does. A batch of responses takes one matrix product.

Observed and simulated responses get the same statistic. So what it leaves out, such as the values
between those of t, costs some power but does not raise the rate of false positives.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.grids import spread
from spatialfit.descent.candidate import replaced
from spatialfit.inference.amplitudes import ModelAmplitudes
from spatialfit.inference.pseudoinverse import ZERO_EIGENVALUE
from spatialfit.inference.statistics import count_observations, is_estimated
from spatialfit.inference.working_model import WorkingModel
from spatialfit.monitor import checkpoint

_PAIR_VALUES = 5e6  # kernel values for all the candidates of a test: a fraction of a second
_FEWEST_SETTINGS, _MOST_SETTINGS = 48, 256  # of the shapes; a smooth curve needs about ten
_MOST_CANDIDATES = 1500  # of several amplitudes together, whose cross-products are all kept
_MOST_STEPS = 10  # amplitudes that enter; an effect that none of the best ten shows is no effect
_SETTLED = 1e-4  # the p-value below which other amplitudes fix a shape that they share
_LEAST_SHARE = 1e-9  # of a candidate's information that must be its own, or it is only rounding


class ScoreSearch:
    """The statistic for some `tested` amplitudes, around the `null` model that has them at 0."""

    def __init__(
        self,
        null: WorkingModel,
        amplitudes: ModelAmplitudes,
        tested: Sequence[int],
        by: Differentiator,
    ) -> None:
        self._null, self._amplitudes, self._differentiator = null, amplitudes, by
        parameters = null.problem.parameters
        free = is_estimated(parameters)
        free[list(amplitudes.null_values(tested, null.values))] = False
        self._free = np.flatnonzero(free)
        self._jacobian = self._columns(null.values, self._free)
        self._basis, self._weighted_basis = _orthonormal(null, self._jacobian)

        values, entering, signs = self._with_idle_partners(tested)
        settings = self._settings(values, self._searched_shapes(tested), len(entering))
        columns = np.hstack([self._columns(setting, entering) for setting in settings])
        columns /= np.abs(columns).max(axis=0).clip(1e-300)
        weighted = null.information(columns)
        before = np.einsum("ij,ij->j", columns, weighted)
        shared = self._weighted_basis.T @ columns
        columns -= self._basis @ shared
        weighted -= self._weighted_basis @ shared
        after = np.einsum("ij,ij->j", columns, weighted)
        kept = np.flatnonzero(after > _LEAST_SHARE * before)
        lengths = np.sqrt(after[kept])
        self._candidates = columns[:, kept] / lengths
        self._owners, self._signs = kept % len(entering), signs[kept % len(entering)]
        self._steps = min(len(np.unique(self._owners)), _MOST_STEPS)
        if self._steps > 1:
            self._correlations = self._candidates.T @ (weighted[:, kept] / lengths)

    def observed(self) -> float:
        """The statistic of the measured response."""
        problem = self._null.problem
        statistic = float(self._statistics(*self._null.observed())[0])
        if any(argument.refs for argument in problem.model.arguments):
            # Maximum likelihood makes a family's spread too small, and so the score too large.
            statistic *= 1 - self._basis.shape[1] / count_observations(problem)
        return statistic

    def simulated(self, count: int, rng: np.random.Generator) -> Floats:
        """(count,) the statistics of responses that are drawn from the null model."""
        return self._statistics(*self._null.simulated(count, rng))

    def _statistics(self, scores: Floats, squares: Floats | None) -> Floats:
        """Forward selection for each column of `scores`, by a Cholesky factor of its own."""
        products = scores.T @ self._candidates  # (responses, candidates), as are the next two
        variances, factor = np.ones(products.shape), list[Floats]()
        rows, total = np.arange(len(products)), np.zeros(len(products))
        for step in range(1, self._steps + 1):
            allowed = (variances > _LEAST_SHARE**0.5) & (products * self._signs >= 0)
            gains = np.where(allowed, products**2 / variances.clip(_LEAST_SHARE), 0)
            best = gains.argmax(axis=1)
            total += gains[rows, best]
            if step < self._steps:
                root = np.sqrt(np.where(allowed[rows, best], variances[rows, best], np.inf))
                row = self._correlations[best] - sum(x * x[rows, best, None] for x in factor)
                factor.append(row / root[:, None])
                products = products - factor[-1] * (products[rows, best] / root)[:, None]
                variances -= factor[-1] ** 2
                variances[self._owners == self._owners[best, None]] = 0
        if squares is None:
            return total
        residual = squares - ((self._basis.T @ scores) ** 2).sum(axis=0)
        return np.asarray(total / residual.clip(1e-300))

    def _columns(self, values: Floats, positions: Ints) -> Floats:
        """(n, positions) derivatives of the means; 0 where the model is not finite."""
        checkpoint()
        with np.errstate(all="ignore"):
            columns = self._differentiator.linearise(values, positions, self._null.means)[1]
        return np.where(np.abs(columns) < 1e150, columns, 0.0)

    def _with_idle_partners(self, tested: Sequence[int]) -> tuple[Floats, Ints, Floats]:
        """The values to differentiate at, the amplitudes that can enter, and the sign of each.

        In k * sum(trees: b * ...), b has no effect while k is 0, nor k while b is. So b is set to 1
        for every level, and it is k that enters.
        """
        amplitudes, parameters = self._amplitudes, self._null.problem.parameters
        values, entering = self._null.values, np.array(tested)
        sign = 1.0 * (parameters.lower >= 0) - (parameters.upper <= 0)
        means = self._differentiator.predict(values)
        levels = {x: amplitudes.named([x]) for x, other in amplitudes.partners.items() if other}
        for own in sorted(levels.values(), key=lambda own: -own.sum()):
            trial = np.where(own, np.clip(1.0, parameters.lower, parameters.upper), values)
            trial = np.where(own & (trial == 0), parameters.lower.clip(-1), trial)
            if not own[entering].all() and np.allclose(
                self._differentiator.predict(trial), means, rtol=1e-12, atol=0
            ):
                values, entering = trial, entering[~own[entering]]
                sign *= sign[own].all()
        return values, entering, sign[entering]

    def _searched_shapes(self, tested: Sequence[int]) -> list[int]:
        """The shapes of the tested amplitudes, but for those that other, clear effects settle."""
        from scipy.special import chdtrc

        null, searched = self._null, []
        for shape, others in self._amplitudes.shapes_of(tested).items():
            is_other = np.isin(self._free, others)
            if is_other.any():
                is_rest = ~is_other & ~np.isin(self._free, list(self._amplitudes.users))
                weighted = _orthonormal(null, self._jacobian[:, is_rest])[1]
                effect = self._jacobian[:, is_other] @ null.values[self._free[is_other]]
                wald = effect @ null.information(effect[:, None])[:, 0]
                wald -= ((weighted.T @ effect) ** 2).sum()
                if chdtrc(is_other.sum(), max(wald, 0)) < _SETTLED:
                    continue
            if null.problem.parameters[shape].estimate.bounded:
                searched.append(shape)
        return searched

    def _settings(self, values: Floats, shapes: Sequence[int], entering: int) -> Iterator[Floats]:
        """The values, with the shapes across their ranges. An estimate's levels move together."""
        problem = self._null.problem
        pairs = sum(len(problem.dataset.pairs[total.over]) for total in problem.model.sums)
        count = int(np.clip(_PAIR_VALUES / max(pairs, 1), _FEWEST_SETTINGS, _MOST_SETTINGS))
        count = min(count, max(_MOST_CANDIDATES // entering, _FEWEST_SETTINGS // 4))
        estimates = list(dict.fromkeys(problem.parameters[p].estimate for p in shapes))
        grids = [np.array(x.grid() or spread(x.lower, x.upper, count)) for x in estimates]
        axis = [estimates.index(problem.parameters[p].estimate) for p in shapes]
        for indexes in _spread_indexes([len(grid) for grid in grids], count):
            yield replaced(values, list(shapes), [grids[i][indexes[i]] for i in axis])


def _spread_indexes(sizes: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """All the points of a grid, or `count` of them that cover it evenly (a Kronecker sequence)."""
    if math.prod(sizes) <= count:
        return list(itertools.product(*map(range, sizes)))
    ratio = 2.0
    for _ in range(50):  # the root of x^d = x + 1, which is the golden ratio for d = 2
        ratio = (1 + ratio) ** (1 / max(len(sizes), 2))
    steps = np.r_[1 / count, ratio ** -np.arange(1, len(sizes))]
    shares = (np.arange(count)[:, None] + 0.5) * steps % 1
    return list(dict.fromkeys(map(tuple, (shares * sizes).astype(int).tolist())))


def _orthonormal(model: WorkingModel, columns: Floats) -> tuple[Floats, Floats]:
    """A basis B of the columns' span with B' S B = I, and S B."""
    if not columns.size:
        return columns, columns
    columns = columns / np.abs(columns).max(axis=0).clip(1e-300)
    weighted = model.information(columns)
    lengths = np.sqrt(np.einsum("ij,ij->j", columns, weighted).clip(1e-300))
    eigenvalues, vectors = np.linalg.eigh(columns.T @ weighted / np.outer(lengths, lengths))
    kept = eigenvalues > ZERO_EIGENVALUE
    rotation = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / lengths[:, None]
    return columns @ rotation, weighted @ rotation
