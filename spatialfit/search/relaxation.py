"""A lower bound for a box of the grid: each term may use any mix of its columns, of one sign.

The mix is found by non-negative least squares on a working set of columns. Bounds on an
amplitude, its being shared by terms, and constraints enter as heavily weighted rows.

The bound does not trust that solve. For any residual r and prices m of the constraints,

    minimum >= 2 r.y - r.r - 2 (m.limits + the most that each amplitude can make of r and m),

and this is evaluated over every column of the box, allowing for each column's error. Once no
column improves the mix, what is left of the slopes is rounding, which an unbounded amplitude
would multiply without end. Only then is a term taken to be at most `_REACH` times longer than
the data or the mix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.numerics.constraints import Constraints
from spatialfit.search.reduction import Reduced

_REACH = 1e3
_HEAVY = 1e4
_MOST_ROUNDS = 60
_SETTLED = 1e-13  # a gradient this small, relative to the residual, is rounding
Member = tuple[int, int, int]  # of a working set: family, column and sign


@dataclass(frozen=True, eq=False)
class Box:
    """Grid indexes from `low` to `high`, and amplitudes from `lower` to `upper`."""

    low: Ints
    high: Ints
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Mix:
    """The relaxation's solution: `amounts` of the unit columns `members`, which are `vectors`."""

    bound: float
    value: float
    members: list[Member]
    amounts: Floats
    vectors: Floats
    tight: frozenset[tuple[int, int]]  # amplitudes held by a bound: (amplitude, 1 for the upper)


class Relaxation:
    """The relaxation of one box. `constraints` are on the amplitudes."""

    def __init__(self, reduced: Reduced, box: Box, constraints: Constraints) -> None:
        self.reduced, self.box, self.constraints = reduced, box, constraints
        self.views = [family.view(box.low, box.high) for family in reduced.families]
        self.terms: list[list[int]] = [[] for _ in box.lower]
        for index, family in enumerate(reduced.families):
            self.terms[family.amplitude].append(index)
        # For each amplitude and sign that it may have: the least and the most of its size.
        self.sizes = [
            {
                sign: (max(least, 0.0), most)
                for sign, least, most in ((1, lower, upper), (-1, -upper, -lower))
                if most > 0 or (sign == 1 and least == most == 0)
            }
            for lower, upper in zip(box.lower.tolist(), box.upper.tolist())
        ]

    def solve(self, start: Mix | None, cutoff: float, thorough: bool) -> Mix:
        """Unless `thorough`, stop once it is clear that the box cannot be set aside."""
        members = self._inherited(start)
        tight = set(start.tight if start else ())
        best = -math.inf
        previous = math.inf
        mix = Mix(best, 0.0, [], np.empty(0), self._vectors([]), frozenset())
        for turn in range(_MOST_ROUNDS):
            vectors = self._vectors(members)
            rows, limits, slacks = self._heavy_rows(members, tight)
            amounts, prices = _mix(vectors, self.reduced.target, rows, limits, slacks)
            if missed := self._missed_bounds(members, amounts) - tight:
                tight |= missed
                continue
            used = amounts > 0
            residual = self.reduced.target - amounts @ vectors
            value = float(residual @ residual)
            shifts, credit = self._priced(prices, rows[:, used], vectors[used] @ residual)
            members = [member for member, keep in zip(members, used) if keep]
            amounts, vectors = amounts[used], vectors[used]
            bounds, entering = self._bounds(residual, amounts, members, shifts, credit)
            settled = not entering or abs(value - previous) <= 1e-15 * value
            best = max(best, bounds[settled])
            mix = Mix(best, value, members, amounts, vectors, frozenset(tight))
            if best >= cutoff or settled or (turn > 1 and _mixes_signs(members)):
                return mix
            if value < cutoff and not thorough and previous - value < (cutoff - value) / 2:
                return mix
            previous, members = value, sorted({*members, *entering, *self._needed(members)})
        return mix

    def _inherited(self, start: Mix | None) -> list[Member]:
        """The parent's columns, each moved to the nearest one in this box."""
        members = set()
        for index, column, sign in start.members if start else ():
            family = self.reduced.families[index]
            if sign in self.sizes[family.amplitude]:
                members.add((index, self.views[index].nearest(column, family.shape), sign))
        return sorted(members | self._needed(list(members)))

    def _needed(self, members: list[Member]) -> set[Member]:
        """A column for each term that has none, so that the heavy rows can be met."""
        present = {index for index, _, _ in members}
        return {
            (index, int(view.columns[len(view.columns) // 2]), sign)
            for index, view in enumerate(self.views)
            for sign in self.sizes[self.reduced.families[index].amplitude]
            if index not in present
        }

    def _vectors(self, members: list[Member]) -> Floats:
        vectors = np.empty((len(members), len(self.reduced.target)))
        if members:
            families, columns, signs = np.array(members).T
            edges = np.searchsorted(families, np.arange(len(self.views) + 1)).tolist()
            for family, start, end in zip(self.reduced.families, edges, edges[1:]):
                vectors[start:end] = family.vectors(columns[start:end])
            vectors *= signs[:, None]
        return vectors

    def _shares(self, members: list[Member]) -> Floats:
        """What one unit of each member adds to its term's amplitude."""
        families = self.reduced.families
        shares = np.zeros((len(families), len(members)))
        for place, (index, column, sign) in enumerate(members):
            shares[index, place] = sign / families[index].scale[column]
        return shares

    def _missed_bounds(self, members: list[Member], amounts: Floats) -> set[tuple[int, int]]:
        families = self.reduced.families
        load, size = [0.0] * len(families), [0.0] * len(families)
        for (index, column, sign), amount in zip(members, amounts.tolist()):
            share = amount / families[index].scale[column]
            size[index] += share
            load[index] += share / (self.sizes[families[index].amplitude][sign][1] or 1e-300)
        missed = set()
        for amplitude, (terms, sizes) in enumerate(zip(self.terms, self.sizes)):
            if any(load[index] > 1 for index in terms):
                missed.add((amplitude, 1))
            if size[terms[0]] < max(least for least, _ in sizes.values()):
                missed.add((amplitude, 0))
        return missed

    def _heavy_rows(
        self, members: list[Member], tight: set[tuple[int, int]]
    ) -> tuple[Floats, Floats, Floats]:
        """`rows @ amounts + slacks * s = limits` for some s >= 0. Constraints come first."""
        linked = [a for a, terms in enumerate(self.terms) if len(terms) > 1 == len(self.sizes[a])]
        if not (tight or linked or self.constraints):
            return np.empty((0, len(members))), np.empty(0), np.empty(0)
        shares, found = self._shares(members), []
        if self.constraints:
            totals = shares[[terms[0] for terms in self.terms]]
            for row, upper in zip(self.constraints.matrix @ totals, self.constraints.upper):
                found.append((row, upper, 1.0))
        for first, *others in (self.terms[amplitude] for amplitude in linked):
            found += [(shares[first] - shares[other], 0.0, 0.0) for other in others]
        for amplitude, is_upper in sorted(tight):
            terms, sizes = self.terms[amplitude], self.sizes[amplitude]
            if len(sizes) == 1:
                ((least, most),) = sizes.values()
                if math.isfinite(limit := most if is_upper else least):
                    found.append((np.abs(shares[terms[0]]), limit, 1.0 if is_upper else -1.0))
            elif is_upper:
                for row in shares[terms]:
                    found.append((np.maximum(row / sizes[1][1], -row / sizes[-1][1]), 1.0, 1.0))
        rows, limits, slacks = zip(*found) if found else ([], [], [])
        return np.reshape(rows, (len(found), len(members))), np.array(limits), np.array(slacks)

    def _priced(self, prices: Floats, rows: Floats, pulls: Floats) -> tuple[Floats, float]:
        """What the constraints charge each amplitude, and what their limits give back."""
        count = len(self.constraints)
        if not count:
            return np.zeros(len(self.terms)), 0.0
        # The heavy rows give prices to half the digits; the pull on the mix gives the rest.
        active = np.flatnonzero(prices)
        norms = np.linalg.norm(rows[active], axis=1) + 1e-300
        lacking = pulls - prices @ rows
        prices[active] += np.linalg.lstsq(rows[active].T / norms, lacking, rcond=1e-10)[0] / norms
        prices = np.maximum(prices[:count], 0)
        return prices @ self.constraints.matrix, float(prices @ self.constraints.upper)

    def _bounds(
        self,
        residual: Floats,
        amounts: Floats,
        members: list[Member],
        shifts: Floats,
        credit: float,
    ) -> tuple[list[float], list[Member]]:
        """The dual bound without and with `_REACH`, and the columns that would improve the mix."""
        reduced = self.reduced
        length = math.sqrt(residual @ residual)
        reach = _REACH * max(math.sqrt(reduced.target @ reduced.target), amounts.max(initial=0))
        present, entering = set(members), []
        # A constraint can ask more of an amplitude than the length of its own column suggests.
        tied = _REACH * np.abs(self._shares(members) @ amounts).max() if self.constraints else 0.0
        strict = limited = credit
        for amplitude, terms in enumerate(self.terms):
            pulls = [
                self.views[index].unit @ reduced.families[index].project(residual)
                for index in terms
            ]
            gains = []
            for sign, (least, most) in self.sizes[amplitude].items():
                slopes = []
                for index, pull in zip(terms, pulls):
                    view = self.views[index]
                    scale, error = view.scale, view.error
                    slope = sign * pull * scale
                    if index == terms[0] and shifts[amplitude]:
                        slope -= sign * shifts[amplitude]
                    slopes.append(slope + error * length)
                    # A free amplitude wants the steepest column; a held one the largest gain.
                    steep = int((slope / scale).argmax())
                    picks = [steep] if slope[steep] > _SETTLED * length * scale[steep] else []
                    if len(terms) > 1 or least > 0 or (picks and most < math.inf):
                        picks.append(int(slope.argmax()))
                    for pick in picks:
                        member = (index, int(view.columns[pick]), sign)
                        if member not in present:
                            entering.append(member)
                total = float(sum(slope.max() for slope in slopes))
                gain = capped = (most if total > 0 else least) * total
                if total > 0 and not self.constraints and len(terms) == 1:
                    sizes = np.minimum(np.maximum(reach / scale, least), most)
                    capped = float((sizes * slopes[0]).max())
                elif total > 0:
                    shortest = max(self.views[index].scale.min() for index in terms)
                    largest = max(least, reach / shortest, tied)
                    capped = min(most, largest) * total
                gains.append((gain, capped))
            strict += max(gain for gain, _ in gains)
            limited += max(capped for _, capped in gains)
        along = float(residual @ reduced.target) - reduced.target_error * length
        # The best multiple of the residual and the prices gives the square of this ratio.
        ratios = [max(along - gain, 0) / length if length else 0.0 for gain in (strict, limited)]
        return [ratio**2 for ratio in ratios], entering


def _mixes_signs(members: list[Member]) -> bool:
    """Columns of both signs span ever more of a subspace; the sign had better be settled first."""
    signed = {(index, sign) for index, _, sign in members}
    return any((index, -sign) in signed for index, sign in signed)


def _mix(
    vectors: Floats, target: Floats, rows: Floats, limits: Floats, slacks: Floats
) -> tuple[Floats, Floats]:
    """The non-negative amounts that fit best under the heavy rows, and those rows' prices."""
    from scipy.optimize import nnls

    count = len(vectors)
    matrix = vectors.T
    if len(rows):
        weights = _HEAVY / np.array([np.median(np.abs(r[r != 0])) if r.any() else 1 for r in rows])
        heavy = np.hstack([rows * weights[:, None], np.diag(slacks)])
        matrix = np.vstack([heavy, np.pad(matrix, [(0, 0), (0, len(rows))])])
        target = np.concatenate([limits * weights, target])
    try:
        found = (
            nnls(matrix, target, maxiter=10 * matrix.shape[1] + 50)[0]
            if count
            else np.zeros(len(rows))
        )
    except RuntimeError:  # any mix gives a valid bound, so a failed solve only costs time
        found = np.zeros(matrix.shape[1])
    if not len(rows):
        return found, np.empty(0)
    prices = (heavy @ found - target[: len(rows)]) * weights
    return found[:count], np.where(found[count:] > 0, 0.0, prices)
