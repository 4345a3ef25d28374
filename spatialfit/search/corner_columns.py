"""The design matrices at many values of the axes, read from the checker's polynomials.

Below, k counts a box's amplitudes with the offset's last, and n the measured points.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.terms import Term
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev
from spatialfit.proof.boxes import values_at
from spatialfit.proof.checker import Checker
from spatialfit.proof.piecewise import PiecewiseEnclosure, local

_DENSE_NUMBERS = 250_000  # made at a time, so that they stay in the processor's cache
_SAMPLED_POINTS = 100  # enough to say which way a column turns most


class CornerColumns:
    """One design for each of some `coordinates` (batch, axes), of which many may be the same.

    `index` (batch,) numbers the distinct ones. Each method takes `which` of the batch it is for.
    """

    def __init__(self, checker: Checker, coordinates: Floats) -> None:
        distinct, index = np.unique(coordinates, axis=0, return_inverse=True)
        self.index, self._count = index.ravel(), len(distinct)
        self._fixed, self._misfit = checker.fixed.values[0], checker.separable.problem.misfit
        each = checker.piecewise.items()
        self._columns = {term: _columns_at(x, distinct[:, x.places]) for term, x in each}
        self._terms = [(checker.slots[x], x.touched, own) for x, own in self._columns.items()]
        self._entries = sum(len(touched) for _, touched, _ in self._terms) + self._fixed.shape[1]

    @cached_property
    def lengths(self) -> Floats:
        """The columns' lengths (batch, k), or a bound on them where terms share an amplitude."""
        lengths = np.tile(np.linalg.norm(self._fixed, axis=1), (self._count, 1))
        for slot, _, columns in self._terms:
            lengths[:, slot] += np.sqrt(np.einsum("np,np->p", columns, columns))
        return lengths[self.index]

    def predictor(self, which: Ints, amplitudes: Floats) -> Floats:
        """The predictors (which, n) for the `amplitudes` (which, k)."""
        checkpoint(100_000 + 6 * len(which) * self._entries)
        total = self._fixed.T @ amplitudes.T
        for slot, touched, columns in self._terms:
            total[touched] += columns.take(self.index[which], axis=1) * amplitudes[:, slot]
        return np.ascontiguousarray(total.T)

    def slopes(self, which: Ints, term: Term, gradient: Floats) -> Floats:
        """One term's slopes (which,), for a `gradient` (which, n)."""
        columns = self._columns[term].take(self.index[which], axis=1)
        return np.asarray(np.einsum("np,pn->p", columns, gradient[:, term.touched]))

    def turns(self, first: Ints, second: Ints) -> Floats:
        """The squares of the distances (pairs, k) between the unit columns of pairs of designs."""
        turns = np.zeros((len(first), len(self._fixed)))
        for slot, _, columns in self._terms:
            sample = columns[:: len(columns) // _SAMPLED_POINTS + 1]
            unit = sample / (np.linalg.norm(sample, axis=0) + 1e-300)
            change = unit[:, self.index[first]] - unit[:, self.index[second]]
            turns[:, slot] += np.einsum("np,np->p", change, change)
        return turns

    def dense(self, which: Ints) -> Floats:
        """The designs (which, k, n)."""
        return self._dense(self.index[which])

    def derivatives(
        self, which: Ints, sqrt_weights: Floats, residual: Floats
    ) -> tuple[Floats, Floats]:
        """The gradients (which, k) and Hessians (which, k, k) by the amplitudes, from the
        results (which, n) of `Misfit.working`."""
        gradients, hessians = [], []
        for part in self._parts(len(which)):
            designs = self._misfit.weighted(self.dense(which[part]), sqrt_weights[part, None])
            gradients.append(-2 * (designs @ residual[part, :, None])[..., 0])
            hessians.append(2 * designs @ designs.swapaxes(1, 2))
        return np.concatenate(gradients), np.concatenate(hessians)

    def cross_products(self, which: Ints) -> Floats:
        """For squares: the matrices G (which, k, k) such that the objective is b'G b."""
        return np.asarray(self._cross_products[self.index[which]])

    @cached_property
    def _cross_products(self) -> Floats:
        found, weights = [], self._misfit.weights
        for part in self._parts(self._count):
            designs = self._dense(part)
            designs[:, -1] -= self._misfit.measured
            if (weights != 1).any():
                designs *= np.sqrt(weights)
            found.append(designs @ designs.swapaxes(1, 2))
        return np.concatenate(found)

    def _parts(self, count: int) -> list[Ints]:
        checkpoint(count * self._fixed.size * (4 + len(self._fixed) / 10))
        parts = math.ceil(count * self._fixed.size / _DENSE_NUMBERS)
        return np.array_split(np.arange(count), min(parts, count))

    def _dense(self, distinct: Ints) -> Floats:
        designs = np.tile(self._fixed, (len(distinct), 1, 1))
        for slot, touched, columns in self._terms:
            designs[:, slot, touched] += columns[:, distinct].T
        return designs


def _columns_at(enclosure: PiecewiseEnclosure, coordinates: Floats) -> Floats:
    """A term's columns (touched, batch) at coordinates (batch, axes) on its own axes."""
    owners = enclosure.overlapping(coordinates, coordinates).argmax(axis=0)
    values, count = values_at(enclosure.axes, coordinates), math.prod(enclosure.counts)
    columns = np.empty((len(coordinates), len(enclosure.term.touched)))
    used = np.unique(owners).tolist()
    checkpoint(100_000 * len(used) + columns.size * (4 + count / 8))
    for index in used:
        piece, own = enclosure.pieces[index], owners == index
        basis = np.ones((own.sum(), 1))
        for x, degrees in zip(local(values[own], piece.start, piece.end).T, enclosure.counts):
            basis = (basis[:, :, None] * chebyshev.basis(x, degrees)[:, None]).reshape(len(x), -1)
        columns[own] = basis @ piece.patch.coefficients.reshape(count, -1)
    return np.ascontiguousarray(columns.T)
