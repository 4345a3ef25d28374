"""Profile-likelihood intervals: the values at which the best fit is not significantly worse.

The profile P(v) of a parameter is the least objective with that parameter held at v and the rest
refitted. Its interval is the set of v with P(v) <= threshold, which may have several pieces. Each
value of P costs a refit, so P is sampled sparingly:

1. Step outwards from the estimate, by growing steps, until P passes the threshold.
2. Scan the whole range coarsely, for other pieces.
3. Minimise P in the scan's lowest valleys, where a narrow piece may hide.
4. Find each crossing of the threshold between neighbouring samples.
5. Confirm each end. The refits so far were quick ones, on thinned grids, and may have missed a
   narrow optimum. So each stretch of values outside the interval gets one full search, with the
   parameter free within that stretch. If that finds a fit below the threshold, go on from there.

Steps 3 and 4 use Brent's methods, from SciPy. The crossings are roots of `height(v) - 1`, where

    height(v) = sqrt((P(v) - P(estimate)) / (threshold - P(estimate))),

since that is linear on each side of the estimate if P is quadratic.

A parameter that is only defined on a list of values skips steps 1 and 3, and bisects the list. If
that list is a radius's steps, the true radius may lie between them, so `between_steps` goes on
from there. A radius with no steps has a jagged profile, and its pieces are joined.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.grids import spread
from spatialfit.inference.between_steps import between_steps
from spatialfit.inference.intervals import Profile
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitter import Refit, Refitter
from spatialfit.inference.statistics import is_change_point, is_estimated

_MAX_DISCRETE_SCAN = 60  # a radius's grid, or a list, of up to this many values is tried whole
_MAX_VALLEYS = 2  # each takes up to a dozen refits, and a radius's profile has many
_VALLEY_DEPTH = 0.99  # of its neighbours' height: a shallower one is the noise of a flat profile
_MAX_STEPS_OUT = 14  # these reach ten million first steps; an interval still open then has no end
_MAX_ITERATIONS = 12  # a crossing needs about three; the rest are for a profile with a jump
_HEIGHT_TOLERANCE = 2e-3  # at a crossing: about a thousandth of the interval's width
_SLACK = 0.01  # of the rise to the threshold: a fit that is better by less moves an end by 0.5%
_MAX_CORRECTIONS = 12  # of an interval by a full search; each finds a valley that was missed
_INFEASIBLE_HEIGHT = 1e100  # stands for infinity, which Brent's methods cannot interpolate


def profile_all(
    refitter: Refitter, std_errors: Floats, thresholds: Floats, workers: Workers
) -> list[Profile | None]:
    """A profile for each parameter, or None where it was not estimated.

    The `std_errors`, which may be NaN, only set the size of the first steps.
    """
    positions = np.flatnonzero(is_estimated(refitter.parameters)).tolist()
    tasks = [
        (position, float(std_errors[position]), float(thresholds[position]))
        for position in positions
    ]
    profiles = dict(zip(positions, workers.map("profiles", _profile, refitter, tasks)))
    return [profiles.get(position) for position in range(len(refitter.parameters))]


def _profile(refitter: Refitter, task: tuple[int, float, float]) -> Profile:
    return _Profiler(refitter, *task).run()


class _PieceFound(Exception):
    """Ends a minimisation as soon as the profile is below the threshold."""


class _Profiler:
    """Samples the profile of one parameter. `refits` holds every sample, by the value held."""

    def __init__(
        self, refitter: Refitter, position: int, std_error: float, threshold: float
    ) -> None:
        self.refitter, self.position = refitter, position
        self.std_error, self.threshold = std_error, threshold
        self.declared = refitter.parameters[position].estimate  # its bounds and its grid
        self.centre = float(refitter.values[position])
        self.refits = {self.centre: Refit(refitter.objective, refitter.values)}
        self._crossings: dict[tuple[float, float], float] = {}  # by the samples on either side
        # A radius or a threshold with a declared grid is not profiled between its values.
        jumps = is_change_point(refitter.problem, self.declared)
        on_grid = self.declared.grid_size is not None
        self.discrete = self.declared.choices is not None or (jumps and on_grid)
        self.jagged = jumps and not on_grid

    def run(self) -> Profile:
        """Take the five steps, and return the interval with its samples."""
        lower, upper = self.declared.lower, self.declared.upper
        if not self.discrete:
            self._step_out(self.centre, lower)
            self._step_out(self.centre, upper)
        for value in sorted(self._scan_values().tolist(), key=lambda x: abs(x - self.centre)):
            self._refit(value)
        if not self.discrete:
            self._search_valleys()
        ends, proven = self._confirmed_ends()
        pieces = tuple(zip(ends[::2], ends[1::2]))
        if self.discrete and self.declared.step:
            # An integral up to such a radius is prepared only for its steps.
            is_defined = self.declared.name not in self.refitter.problem.dataset.stepwise
            profile = (lambda value: self._refit(value).objective) if is_defined else None
            pieces = between_steps(
                pieces, self.declared.grid(), self.centre, profile, self.threshold
            )

        samples = sorted(self.refits)
        return Profile(
            pieces=pieces,
            at_lower_bound=self._inside(samples[0]),
            at_upper_bound=self._inside(samples[-1]),
            proven=proven,
            name=self.refitter.parameters[self.position].name,
            estimate=self.centre,
            values=np.array(samples),
            objectives=np.array([self.refits[value].objective for value in samples]),
            fits=np.array([self.refits[value].values for value in samples]),
            threshold=self.threshold,
        )

    def _ends(self) -> list[float]:
        """The lower and the upper end of each piece in turn, as the samples now show them."""
        lower, upper = self.declared.lower, self.declared.upper
        samples, ends = sorted(self.refits), []
        if self._inside(samples[0]):
            ends.append(lower if math.isinf(lower) else samples[0])
        inside = [value for value in samples if self._inside(value)]
        for left, right in itertools.pairwise(samples):
            is_joined = self.jagged and inside[0] <= left and right <= inside[-1]
            if self._inside(left) != self._inside(right) and not is_joined:
                inner, outer = (left, right) if self._inside(left) else (right, left)
                find = self._last_inside if self.discrete else self._crossing
                if (inner, outer) not in self._crossings:
                    self._crossings[inner, outer] = find(inner, outer)
                ends.append(self._crossings[inner, outer])
        if self._inside(samples[-1]):
            ends.append(upper if math.isinf(upper) else samples[-1])
        return ends

    def _confirmed_ends(self) -> tuple[list[float], bool]:
        """The `_ends` that no full search improves on, and whether that is proven."""
        slack = _SLACK * (self.threshold - self.refitter.objective)
        if not slack > 0:  # a response of zeros, fitted exactly
            return self._ends(), False
        confirmed: list[tuple[float, float]] = []
        proven = self.refitter.is_proven
        for _ in range(_MAX_CORRECTIONS):
            ends = self._ends()
            for low, high, start in self._excluded(ends):
                if any(first <= low and high <= last for first, last in confirmed):
                    continue
                found = self.refitter.searched(self.position, (low, high), start, slack, proven)
                if found and found.objective < self.threshold - slack:
                    self._go_on_from(found, low, high)
                    break
                proven = proven and found is not None and found.proven
                confirmed.append((low, high))
            else:
                return ends, proven
        return self._ends(), False

    def _excluded(self, ends: list[float]) -> Iterator[tuple[float, float, Floats]]:
        """Each stretch of values between the pieces or beyond them, with its best known fit.

        It starts at a sample, since an end at a jump of the profile may itself be inside.
        """
        limits = [self.declared.lower, *ends, self.declared.upper]
        for i, (low, high) in enumerate(zip(limits[::2], limits[1::2])):
            outside = [
                value
                for value in sorted(self.refits)
                if low <= value <= high and self._height(value) > 1 - _HEIGHT_TOLERANCE
            ]
            if self.discrete:
                outside = [value for value in outside if not self._inside(value)]
            if outside:
                start = self.refits[min(outside, key=self._height)].values
                is_last = 2 * i == len(ends)
                yield outside[0] if i else low, high if is_last else outside[-1], start

    def _go_on_from(self, found: Refit, low: float, high: float) -> None:
        """Sample afresh between `low` and `high`, where a search has `found` a missed valley."""
        self.refitter = self.refitter.including(found.values)
        stale = [value for value in self.refits if low <= value <= high]
        for value in stale:
            del self.refits[value]
        self._crossings.clear()
        origin = float(found.values[self.position])
        self.refits[origin] = found
        if not self.discrete:
            self._step_out(origin, low)
            self._step_out(origin, high)
        for value in stale:
            self._refit(value)

    def _refit(self, value: float) -> Refit:
        if value not in self.refits:
            self.refits[value] = self.refitter.pinned(self.position, value, *self._starts(value))
        return self.refits[value]

    def _starts(self, value: float) -> tuple[Floats, Floats]:
        """Two starts for a refit: an earlier one's values, and a linear extrapolation of two."""

        def distance(sample: float) -> float:
            return abs(sample - value)

        # Starting on the estimate's side lets a local refit follow the estimate's own valley.
        between = (x for x in self.refits if (x - self.centre) * (value - x) >= 0)
        nearest = min(between, key=distance)
        start = self.refits[nearest].values
        others = [x for x, fit in self.refits.items() if x != nearest and fit.objective < math.inf]
        if not others:
            return start, start
        other = min(others, key=distance)
        change = (self.refits[other].values - start) * (value - nearest) / (other - nearest)
        return start, start + change

    def _inside(self, value: float) -> bool:
        return self._refit(value).objective <= self.threshold

    def _height(self, value: float) -> float:
        """0 at the best fit and 1 at the threshold."""
        objective, best = self._refit(value).objective, self.refitter.objective
        if not math.isfinite(objective):
            return _INFEASIBLE_HEIGHT
        return math.sqrt(max(objective - best, 0) / (self.threshold - best))

    def _first_step(self) -> float:
        width = self.declared.upper - self.declared.lower
        if self.std_error > 0:
            step = min(1.2 * self.std_error, width / 4)
        else:
            step = min(width / 50, abs(self.centre) / 10 or math.inf)
            if math.isinf(step):
                step = 1.0
        return max(step, 1e-13 * abs(self.centre))  # or rounding would undo it

    def _step_out(self, origin: float, bound: float) -> None:
        """Sample from `origin` towards a bound, until the threshold or the bound is passed."""
        distance = self._first_step()
        for step in range(_MAX_STEPS_OUT):
            if distance >= abs(bound - origin):
                self._refit(bound)
                return
            if not self._inside(origin + math.copysign(distance, bound - origin)):
                return
            distance *= 2 if step < 3 else 4

    def _scan_values(self) -> Floats:
        """Values across the whole range, at which to look for other pieces."""
        declared = self.declared
        if self.discrete:
            grid = np.array(declared.grid())
            count = min(len(grid), _MAX_DISCRETE_SCAN)
            return np.asarray(grid[np.linspace(0, len(grid) - 1, count).round().astype(int)])
        count = self.refitter.scan_size(self.position)
        if not (declared.bounded and count):
            return np.empty(0)
        bounds = declared.lower, declared.upper
        values: Floats = np.union1d(spread(*bounds, count), bounds)
        if declared.step:  # move onto the grid, whose columns are known already
            grid = np.array(declared.grid())
            values = np.unique(grid[np.searchsorted(grid, values).clip(max=len(grid) - 1)])
        return values

    def _search_valleys(self) -> None:
        """Sample down into the lowest local minima that are still above the threshold."""
        samples, height = sorted(self.refits), self._height
        valleys = [
            (left, middle, right)
            for left, middle, right in zip(samples, samples[1:], samples[2:])
            if 1 < height(middle) < _VALLEY_DEPTH * min(height(left), height(right))
        ]
        for valley in sorted(valleys, key=lambda valley: height(valley[1]))[:_MAX_VALLEYS]:
            self._minimise(*valley)

    def _minimise(self, left: float, middle: float, right: float) -> None:
        from scipy.optimize import minimize_scalar

        # SciPy's tolerance is partly absolute. A power of 2 rescales the values without rounding.
        unit = 2.0 ** round(math.log2(right - left))

        def rise(scaled: float) -> float:
            value = float(scaled) * unit
            if self._inside(value):
                raise _PieceFound
            return self._height(value) ** 2

        bracket = left / unit, middle / unit, right / unit
        with suppress(_PieceFound):
            minimize_scalar(rise, bracket, method="brent", options={"maxiter": _MAX_ITERATIONS})

    def _crossing(self, inner: float, outer: float) -> float:
        """Where the profile passes the threshold, between a value inside and one outside."""
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            # Only a zero stops `brentq` on the function's value. The two ends never count as one,
            # since one interpolation between them is far closer than the tolerance.
            difference = self._height(value) - 1
            is_root = abs(difference) < _HEIGHT_TOLERANCE and value not in (inner, outer)
            return 0.0 if is_root else difference

        for remaining in range(_MAX_ITERATIONS, 0, -1):
            if math.isfinite(self.refits[outer].objective):
                tiny = math.ulp(0.0)  # no absolute tolerance, as the parameter's scale is unknown
                return float(brentq(excess, inner, outer, xtol=tiny, maxiter=remaining, disp=False))
            # Beyond a constraint there is no height to interpolate, so bisect until there is.
            middle = inner + (outer - inner) / 2
            if excess(middle) == 0:
                break
            inner, outer = (middle, outer) if self._inside(middle) else (inner, middle)
        return middle

    def _last_inside(self, inner: float, outer: float) -> float:
        """As `_crossing`, for a discrete parameter: bisect its values, and return one inside."""
        grid = np.array(self.declared.grid())
        while len(between := grid[(grid - inner) * (outer - grid) > 0]):
            middle = float(between[len(between) // 2])
            inner, outer = (middle, outer) if self._inside(middle) else (inner, middle)
        return inner
