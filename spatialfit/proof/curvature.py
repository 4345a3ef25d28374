"""A bound for squares that also uses their curvature, and so needs no signs of amplitudes.

Weight the rows, and write each term's columns as V_k u + F m + e: coordinates u along a few
directions V_k, a part along the free columns F, and a small remainder e. Suppose that, for diagonal
matrices D_k and some D_F > 0, and for all c and z,

    |sum of V_k c_k + F z|^2  >=  sum of c_k' D_k c_k + z' D_F z.                            (*)

Take any coordinates c*_k, with their fit p and its residual r. The squares at any other fit are
exactly |r|^2 - 2 r.(x - p) + |x - p|^2. By (*) that is at least a sum with one quadratic in b for
each term, where c_k = b u, and each of those has its own minimum over the box's columns and bounds.
This is the dual of the perspective relaxation. (*) is verified once, by an eigenvalue.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.terms import Term
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Box
from spatialfit.proof.checker import Checker
from spatialfit.proof.design import slot_of
from spatialfit.proof.tables import ColumnTable

_FREE_SHARE = 0.5  # of the free columns' own least curvature, which is D_F


@dataclass(frozen=True, eq=False)
class TermCurvature:
    """A search's proposal for one term, or for the fixed column of one amplitude.

    `directions` is V (points, rank), weighted. `coordinates` has u (columns, rank), and `diagonal`
    is D (rank,), some of which may be negative.
    """

    directions: Floats
    coordinates: Floats
    diagonal: Floats


@dataclass(frozen=True, eq=False)
class _VerifiedTerm:
    """`remainders` (columns,) bound |e|. `table` is None for a fixed column."""

    proposal: TermCurvature
    slot: int
    table: ColumnTable | None
    remainders: Floats
    squares: Floats  # (columns,): u'Du, less what the remainders cost


class Curvature:
    """A verified (*), and the bounds that follow from it. The terms' arrays lie side by side."""

    def __init__(
        self,
        terms: dict[Term | int, _VerifiedTerm],
        free: Floats,
        free_error: float,
        target: Floats,
        target_error: float,
    ) -> None:
        """`free` is F with columns of length 1. `target` is the response less the offset and
        its part along F. Each has an error of the given length."""
        from scipy.sparse import block_diag

        self._terms, self._free, self._free_error = terms, free, free_error
        self._target, self._target_error = target, target_error
        self._free_curvature = _FREE_SHARE * np.linalg.eigvalsh(free.T @ free).min(initial=1.0)
        proposals = [term.proposal for term in terms.values()]
        self._directions = np.hstack([proposal.directions for proposal in proposals])
        self._lengths = np.linalg.norm(self._directions, axis=0)
        self._diagonal = np.concatenate([proposal.diagonal for proposal in proposals])
        self._coordinates = block_diag([proposal.coordinates for proposal in proposals], "csr")
        self._sizes = abs(self._coordinates)
        self._remainders = np.concatenate([term.remainders for term in terms.values()])
        self._squares = np.concatenate([term.squares for term in terms.values()])
        counts = [len(term.squares) for term in terms.values()]
        self._firsts = np.cumsum([0, *counts[:-1]])
        self._slots = np.repeat([term.slot for term in terms.values()], counts)

    @classmethod
    def verified(
        cls, checker: Checker, proposed: Mapping[Term | int, TermCurvature]
    ) -> Curvature | None:
        """None unless (*) holds, and there is a proposal for every column that is not free."""
        problem, fixed = checker.separable.problem, checker.fixed
        root = np.sqrt(problem.weights)
        fixed_slots = np.flatnonzero(fixed.sizes[0, :-1].any(axis=1) & ~checker.free[:-1])
        tables = {x: y for x, y in checker.enclosures.items() if isinstance(y, ColumnTable)}
        expected = {*checker.enclosures, *fixed_slots.tolist()}
        allowed = {*expected, *np.flatnonzero(~checker.free[:-1]).tolist()}
        if not problem.model.criterion.quadratic or problem.whiten:
            return None
        if not expected <= proposed.keys() <= allowed:
            return None
        if len(tables) < len(checker.enclosures):
            return None

        fixed_errors = (tolerances.COLUMN * fixed.sizes[0] + fixed.errors[0]) * root
        fixed_errors = np.linalg.norm(fixed_errors, axis=1)
        is_free = checker.free & ~checker.redundant
        lengths = np.linalg.norm(fixed.values[0, is_free] * root, axis=1)
        free = (fixed.values[0, is_free] * root).T / lengths
        free_errors, inverse = fixed_errors[is_free] / lengths, np.linalg.pinv(free)

        def beyond_free(columns: Floats) -> tuple[Floats, Floats]:
            """The columns (points, count) less a part along F, and the error of taking it out."""
            along = inverse @ columns
            along += inverse @ (columns - free @ along)
            rounding = (len(along) + 2) * tolerances.ARITHMETIC
            return columns - free @ along, (free_errors + rounding) @ np.abs(along)

        terms = {}
        for key, proposal in proposed.items():
            if isinstance(key, int):
                slot, table, errors = key, None, fixed_errors[[key]]
                rest, rounding = beyond_free(fixed.values[0, [key]].T * root[:, None])
            else:
                slot, table = slot_of(checker.separable, key), tables[key]
                errors = table.error_lengths(root[key.touched])
                rest, rounding = beyond_free(table.basis_on(len(root)) * root[:, None])
                if table.low_rank:
                    coefficients = table.low_rank.coefficients
                    rest, rounding = rest @ coefficients.T, np.abs(coefficients) @ rounding
            directions, doubts = beyond_free(proposal.directions)
            rest -= directions @ proposal.coordinates.T
            doubts += tolerances.POLYNOMIAL * np.linalg.norm(proposal.directions, axis=0)
            remainders = np.sqrt(np.einsum("nj,nj->j", rest, rest)) + rounding + errors
            remainders += np.abs(proposal.coordinates) @ doubts
            squares = (1 - tolerances.CURVATURE_SHARE) * proposal.coordinates**2 @ proposal.diagonal
            unsigned = proposal.coordinates**2 @ np.abs(proposal.diagonal)
            squares -= _rounding(len(proposal.diagonal)) * unsigned
            squares -= (len(proposed) + 1) * remainders**2 / tolerances.CURVATURE_SHARE
            terms[key] = _VerifiedTerm(proposal, slot, table, remainders, squares)

        response = (problem.response - fixed.values[0, -1]) * root
        target, rounding = beyond_free(response[:, None])
        error = float(rounding[0] + fixed_errors[-1] + tolerances.COLUMN * np.linalg.norm(response))
        curvature = cls(terms, free, float(np.linalg.norm(free_errors)), target[:, 0], error)
        return curvature if curvature._holds() else None

    def _holds(self) -> bool:
        """Whether the matrix of (*) is positive definite, once scaled to a unit diagonal."""
        whole = np.hstack([self._directions, self._free])
        diagonal = np.append(self._diagonal, np.full(self._free.shape[1], self._free_curvature))
        scale = np.sqrt(np.square(whole).sum(axis=0) + np.abs(diagonal))
        if not (np.isfinite(scale).all() and scale.all() and self._free_curvature > 0):
            return False
        matrix = (whole.T @ whole - np.diag(diagonal)) / np.outer(scale, scale)
        rounding = len(whole) * tolerances.ARITHMETIC + tolerances.SINGULAR_VALUE
        rounding += self._free_error
        return bool(np.linalg.eigvalsh(matrix)[0] > 2 * len(matrix) * rounding)

    def bound(self, box: Box, coordinates: Mapping[Term | int, Floats]) -> float:
        """The bound from the `coordinates` c* of each term."""
        centre = np.concatenate([coordinates[key] for key in self._terms])
        residual = self._target - self._directions @ centre
        length, size = float(np.linalg.norm(residual)), np.abs(centre)
        rounding, own_rounding = (
            len(residual) * tolerances.ARITHMETIC,
            _rounding(len(centre) + 4 * len(self._terms)),
        )
        error = self._target_error + (tolerances.POLYNOMIAL + own_rounding) * size @ self._lengths
        share = tolerances.CURVATURE_SHARE
        total = length**2 * (1 - rounding) - 2 * length * error
        total -= (len(self._terms) + 1) * error**2 / share
        on_free = np.abs(residual @ self._free) + (rounding + self._free_error) * length
        total -= float(on_free @ on_free) / (self._free_curvature * (1 - share))

        along, curved = residual @ self._directions, (1 - share) * self._diagonal * centre
        doubt = rounding * length * self._lengths + own_rounding * (
            2 * np.abs(along) + np.abs(curved)
        )
        total += (2 * along + curved) @ centre - 2 * doubt @ size
        linear = self._coordinates @ (along + curved)
        spread = self._sizes @ doubt + self._remainders * length
        limits = box.lower[self._slots], box.upper[self._slots]
        least = _least_quadratic(self._squares, linear, spread, *limits)
        for first, term in zip(self._firsts.tolist(), self._terms.values()):
            own = least[first : first + len(term.squares)]
            total += own[term.table.columns_in(box) if term.table else 0].min()
        return max(float(total), 0.0) if np.isfinite(total) else 0.0


def _rounding(rank: int) -> float:
    """Of a quadratic in so many coordinates, relative to its parts. A close fit has large ones."""
    return (rank + 8) * tolerances.ARITHMETIC


def _least_quadratic(
    square: Floats, linear: Floats, spread: Floats, lower: Floats, upper: Floats
) -> Floats:
    """For each entry, the least of square b^2 - 2 (linear +- spread) b within b's bounds."""
    with np.errstate(all="ignore"):
        slope, is_convex = np.array([linear - spread, linear + spread]), square > 0
        vertex = np.where(is_convex, slope / square, 0.0).clip(lower, upper)
        b = vertex[None]
        if not is_convex.all():
            b = np.array([vertex, *(np.where(is_convex, vertex, end) for end in (lower, upper))])
        values = np.where((square == 0) & (slope == 0), 0.0, b * (square * b - 2 * slope))
    return np.asarray(np.fmax(values, -np.inf).min(axis=(0, 1)))
