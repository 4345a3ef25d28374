"""Profile-likelihood intervals: the values at which the best fit is not significantly worse."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.grids import spread
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refit, Refitter
from spatialfit.inference.statistics import settled
from spatialfit.storage.nesting import plain

_LISTED = 60  # a radius's grid, or a list, of up to this many values is tried whole
_DIPS = 2  # each takes a dozen refits, and a radius's profile has many
_DIP = 0.99  # of its neighbours' height: a shallower one is the noise of a flat profile
_WIDENINGS = 14  # these reach ten million first steps; an interval still open then has no end
_NARROWINGS = 12  # interpolation needs about three; the rest are for a profile with a jump


@dataclass(frozen=True, eq=False)
class Interval:
    """An end of a piece is infinite where the data set no limit."""

    pieces: tuple[tuple[float, float], ...]
    at_lower_bound: bool = False
    at_upper_bound: bool = False
    proven: bool = False

    @property
    def lower(self) -> float:
        return self.pieces[0][0]

    @property
    def upper(self) -> float:
        return self.pieces[-1][1]

    def to_dict(self) -> dict[str, object]:
        return {
            "lower": plain(self.lower),
            "upper": plain(self.upper),
            "pieces": [[plain(low), plain(high)] for low, high in self.pieces],
            "at_lower_bound": self.at_lower_bound,
            "at_upper_bound": self.at_upper_bound,
            "global": self.proven,
        }

    def notes(self) -> list[str]:
        sides = [
            x
            for x, held in (("lower", self.at_lower_bound), ("upper", self.at_upper_bound))
            if held
        ]
        reached = "both bounds" if len(sides) == 2 else f"the {''.join(sides)} bound"
        notes = [f"interval reaches {reached}"] if sides else []
        if math.isinf(self.upper - self.lower):
            notes = ["interval has no end"]
        if len(self.pieces) > 1:
            pieces = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in self.pieces)
            notes.append(f"{len(self.pieces)} separate pieces: {pieces}")
        return notes


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile(Interval):
    """The best `objectives` with a parameter held at `values`, and where they pass `threshold`.

    `proven` is false if a refit was local or ran out of time, when it may be too narrow.
    """

    name: str
    estimate: float
    values: Floats
    objectives: Floats
    threshold: float

    def notes(self) -> list[str]:
        return super().notes() + ([] if self.proven else ["from local searches"])


def profile_all(
    refitter: Refitter, errors: Floats, threshold: float, workers: Workers
) -> list[Profile | None]:
    """A profile for each parameter that was estimated. Standard `errors` size the first steps."""
    free = np.flatnonzero(settled(refitter.parameters)).tolist()
    tasks = [(p, float(errors[p]), threshold) for p in free]
    found = dict(zip(free, workers.map("profiles", _profile, refitter, tasks)))
    return [found.get(p) for p in range(len(refitter.parameters))]


def _profile(refitter: Refitter, task: tuple[int, float, float]) -> Profile:
    return _Tracer(refitter, *task).trace()


class _Tracer:
    def __init__(self, refitter: Refitter, position: int, error: float, limit: float) -> None:
        self.refitter, self.position, self.limit = refitter, position, limit
        self.estimate = refitter.parameters[position].estimate
        self.centre = float(refitter.values[position])
        self.known = {self.centre: Refit(refitter.objective, refitter.values, True)}
        abrupt = self.estimate.name in abrupt_estimates(refitter.problem.model.prediction)
        size = self.estimate.grid_size
        abrupt |= self.estimate.name in refitter.problem.dataset.stepwise  # exact only on its grid
        self.listed = self.estimate.choices is not None or (abrupt and size is not None)
        width = self.estimate.upper - self.estimate.lower
        guess = min(width / 50, abs(self.centre) / 10 or math.inf)
        self.step = min(1.2 * error, width / 4) if error > 0 else guess if guess < math.inf else 1.0
        self.step = max(self.step, 1e-13 * abs(self.centre))

    def inside(self, value: float) -> bool:
        if value not in self.known:
            # A local refit follows the valley from the nearest value on the way out.
            between = (x for x in self.known if (x - self.centre) * (value - x) >= 0)
            nearest = min(between, key=lambda x: abs(x - value))
            start = onward = self.known[nearest].values
            if others := [
                x for x in self.known if x != nearest and self.known[x].objective < math.inf
            ]:
                other = min(others, key=lambda x: abs(x - value))
                onward = start + (self.known[other].values - start) * (value - nearest) / (
                    other - nearest
                )
            self.known[value] = self.refitter.pinned(self.position, value, start, onward)
        return self.known[value].objective <= self.limit

    def trace(self) -> Profile:
        lower, upper = self.estimate.lower, self.estimate.upper
        if self.listed:
            grid = np.array(self.estimate.grid())
            scan = grid[np.linspace(0, len(grid) - 1, min(len(grid), _LISTED)).round().astype(int)]
        else:
            self.widen(lower)
            self.widen(upper)
            scan, count = np.empty(0), self.refitter.probes(self.position)
            if self.estimate.bounded and count:
                scan = np.union1d(spread(lower, upper, count), [lower, upper])
            if self.estimate.step and len(scan):  # whose columns are known already
                grid = np.array(self.estimate.grid())
                scan = np.unique(grid[np.searchsorted(grid, scan).clip(max=len(grid) - 1)])
        for value in sorted(scan.tolist(), key=lambda x: abs(x - self.centre)):
            self.inside(value)
        if not self.listed:
            self.follow_dips()
        values = sorted(self.known)
        within = [self.inside(value) for value in values]
        first = lower if math.isinf(lower) else values[0]
        last = upper if math.isinf(upper) else values[-1]
        ends = [first] if within[0] else []
        for i in range(len(values) - 1):
            if within[i] != within[i + 1]:
                ends.append(self.crossing(values[i + within[i + 1]], values[i + within[i]]))
        ends += [last] if within[-1] else []
        values = sorted(self.known)
        return Profile(
            tuple(zip(ends[::2], ends[1::2])),
            within[0],
            within[-1],
            all(refit.proven for refit in self.known.values()),
            name=self.refitter.parameters[self.position].name,
            estimate=self.centre,
            values=np.array(values),
            objectives=np.array([self.known[value].objective for value in values]),
            threshold=self.limit,
        )

    def widen(self, bound: float) -> None:
        """Step out from the estimate until the fit is clearly worse, or the bound is reached."""
        reach, room = self.step, abs(bound - self.centre)
        for turn in range(_WIDENINGS):
            value = self.centre + math.copysign(reach, bound - self.centre)
            if not self.inside(bound if reach >= room else value) or reach >= room:
                return
            reach *= 2 if turn < 3 else 4

    def follow_dips(self) -> None:
        """Go down into the scan's lowest dips: a narrow piece may lie at the bottom."""
        values = sorted(self.known)
        dips = [
            (left, middle, right)
            for left, middle, right in zip(values, values[1:], values[2:])
            if 1 < self.height(middle) < _DIP * min(self.height(left), self.height(right))
        ]
        for left, middle, right in sorted(dips, key=lambda dip: self.height(dip[1]))[:_DIPS]:
            for _ in range(_NARROWINGS):
                value = (middle + (left if middle - left > right - middle else right)) / 2
                if self.inside(value):
                    break
                four = sorted([left, middle, right, value])
                lowest = min((1, 2), key=lambda i: self.height(four[i]))
                left, middle, right = four[lowest - 1 : lowest + 2]

    def height(self, value: float) -> float:
        """0 at the best fit and 1 at the threshold; about linear in the value."""
        rise = self.known[value].objective - self.refitter.objective
        return math.sqrt(max(rise, 0) / (self.limit - self.refitter.objective))

    def crossing(self, inner: float, outer: float) -> float:
        """Where the profile passes the threshold, between a value inside and one outside."""
        if self.listed:
            grid = np.array(self.estimate.grid())
            while len(left := grid[(grid - inner) * (outer - grid) > 0]):
                middle = float(left[len(left) // 2])
                inner, outer = (middle, outer) if self.inside(middle) else (inner, middle)
            return inner
        value = inner
        for turn in range(_NARROWINGS):
            share = (1 - self.height(inner)) / (self.height(outer) - self.height(inner))
            share = share if turn % 3 < 2 and 0 < share < 1 else 0.5
            value = inner + share * (outer - inner)
            inner, outer = (value, outer) if self.inside(value) else (inner, value)
            if abs(self.height(value) - 1) < 2e-3:
                break
        return value
