"""Best-first branch and bound over boxes of grid indexes and signs of amplitudes."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import Pause
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import misses_held_rows, solve_at
from spatialfit.monitor import Monitor
from spatialfit.numerics.constraints import FEASIBILITY, Constraints
from spatialfit.numerics.least_squares import bounded_least_squares
from spatialfit.search.cuts import choose_cut, round_mix
from spatialfit.search.record import Record
from spatialfit.search.reduction import reduce_problem
from spatialfit.search.relaxation import Box, Mix, Relaxation

_SURE = 2e-9  # a residual's length known this well, relatively, needs no exact columns


def branch_and_bound(
    separable: Separable, record: Record, monitor: Monitor, start: Ints, most_nodes: int
) -> bool:
    """Search until the record is proven (True) or `most_nodes` are spent (False)."""

    def pause() -> None:
        monitor.report("building columns", 0)
        monitor.check()

    return _Search(separable, record, pause).run(monitor, start, most_nodes)


class _Search:
    def __init__(self, separable: Separable, record: Record, pause: Pause) -> None:
        self.separable, self.record = separable, record
        self.reduced = reduce_problem(separable, pause)
        self.grids = list(separable.grids.values())
        self.tried: set[bytes] = set()
        matrix, self.limits = separable.problem.constraints.one_sided()
        # Each constraint as: on_grid @ gridded values + on_amplitudes @ amplitudes <= limits.
        self.on_grid = matrix[:, list(separable.grids)]
        fixed = len(self.reduced.lower) - len(self.reduced.parameters)
        self.on_amplitudes = np.pad(matrix[:, self.reduced.parameters], [(0, 0), (0, fixed)])

    def run(self, monitor: Monitor, start: Ints, most_nodes: int) -> bool:
        record, order = self.record, itertools.count()
        high = np.array([len(grid) - 1 for grid in self.grids], dtype=np.intp)
        root = Box(0 * high, high, self.reduced.lower, self.reduced.upper)
        self.evaluate(start)
        queue: list[tuple[float, int, float, Box, Mix | None]] = [(0.0, 0, 0.0, root, None)]
        try:
            while queue and record.nodes < most_nodes:
                if record.nodes:
                    note = f"best {record.value:.7g}, {len(queue):,} boxes open"
                    monitor.report("nodes", record.nodes, note=note)
                    monitor.check()
                _, _, bound, box, parent = heapq.heappop(queue)
                for child, mix, known in self.visit(box, parent, bound):
                    heapq.heappush(queue, (mix.value, -next(order), known, child, mix))
        finally:
            record.open_bound = min((entry[2] for entry in queue), default=math.inf)
        return not queue

    def visit(self, box: Box, parent: Mix | None, bound: float) -> list[tuple[Box, Mix, float]]:
        """Close the box, or return its two halves with their start and their bound."""
        record = self.record
        if bound >= record.cutoff:
            record.close(bound)
            return []
        narrowed = self.narrow(box)
        if narrowed is None:
            return []
        box, constraints = narrowed
        record.nodes += 1
        if (box.low == box.high).all():
            self.evaluate(box.low)
            return []
        # Now and then a full solve, which keeps the bound at a time limit close to the truth.
        relaxation = Relaxation(self.reduced, box, constraints)
        mix = relaxation.solve(parent, record.cutoff, thorough=record.nodes % 16 == 1)
        bound = max(bound, mix.bound)
        if bound < record.cutoff:
            point, losses = round_mix(relaxation, mix)
            self.evaluate(point)
            if bound < record.cutoff <= mix.value * (1 + 1e-4):  # the new best may settle it
                mix = relaxation.solve(mix, record.cutoff, thorough=True)
                bound = max(bound, mix.bound)
                point, losses = round_mix(relaxation, mix)
        if bound >= record.cutoff:
            record.close(bound)
            return []
        halves = choose_cut(self.reduced, box, mix, point, losses, self.blamed(point, mix))
        light = replace(mix, vectors=np.empty((0, 0)))
        return [(half, light, bound) for half in halves]

    def narrow(self, box: Box) -> tuple[Box, Constraints] | None:
        """The box less the grid values that miss a constraint, and what is left of those."""
        if not len(self.limits):
            return box, Constraints(self.on_amplitudes, self.limits, self.limits)
        low, high = box.low.copy(), box.high.copy()
        with np.errstate(invalid="ignore"):
            easiest = self.on_amplitudes * np.where(self.on_amplitudes > 0, box.lower, box.upper)
        easiest = np.where(self.on_amplitudes == 0, 0, easiest).sum(axis=1)
        for row, limit, other in zip(self.on_grid, self.limits, easiest):
            least = self.least(row, low, high)
            room = limit - other - least.sum()
            size = sum(abs(c) * np.abs(grid[[0, -1]]).max() for c, grid in zip(row, self.grids))
            room += 2 * FEASIBILITY * (size + abs(limit))
            if room < 0:
                return None
            for axis in np.flatnonzero(row):
                values = self.grids[axis][low[axis] : high[axis] + 1]
                allowed = low[axis] + np.flatnonzero(row[axis] * values - least[axis] <= room)
                low[axis], high[axis] = allowed[0], allowed[-1]
        left = self.limits - [self.least(row, low, high).sum() for row in self.on_grid]
        rows = self.on_amplitudes.any(axis=1)
        constraints = Constraints(self.on_amplitudes[rows], left[rows] - np.inf, left[rows])
        return replace(box, low=low, high=high), constraints

    def least(self, row: Floats, low: Ints, high: Ints) -> Floats:
        ends = np.where(row > 0, low, high)
        return np.array([c * grid[end] for c, grid, end in zip(row, self.grids, ends)])

    def blamed(self, point: Ints, mix: Mix) -> Ints:
        """The axes of the constraints that the rounded point and the mix miss."""
        if not len(self.limits):
            return point[:0]
        amplitudes, families = np.zeros(len(self.reduced.lower)), self.reduced.families
        terms = np.bincount([family.amplitude for family in families], minlength=len(amplitudes))
        for (index, column, sign), amount in zip(mix.members, mix.amounts):
            amplitudes[families[index].amplitude] += sign * amount / families[index].scale[column]
        values = np.array([grid[i] for grid, i in zip(self.grids, point)])
        level = self.on_grid @ values + self.on_amplitudes @ (amplitudes / np.maximum(terms, 1))
        missed = level - self.limits > 1e-6 * (np.abs(self.on_grid) @ np.abs(values))
        return np.flatnonzero(self.on_grid[missed].any(axis=0))

    def evaluate(self, point: Ints) -> None:
        """Solve one grid point, with exact columns if the reduced ones leave its rank in doubt."""
        if point.tobytes() in self.tried:
            return
        self.tried.add(point.tobytes())
        separable, reduced, record = self.separable, self.reduced, self.record
        constraints = None
        if len(self.limits):
            values, given = separable.values_at(point), separable.problem.constraints
            if misses_held_rows(given, values, reduced.parameters):
                return
            given = given.given(values, reduced.parameters)
            padding = [(0, 0), (0, len(reduced.lower) - len(reduced.parameters))]
            constraints = replace(given, matrix=np.pad(given.matrix, padding))
        errors = np.zeros(len(reduced.lower))
        rows = np.zeros((len(errors), len(reduced.target)))
        for family in reduced.families:
            column = family.column_at(point)
            rows[family.amplitude] += family.scale[column] * family.vectors(np.array(column))
            errors[family.amplitude] += family.error[column]
        found = bounded_least_squares(
            rows.T, reduced.target, reduced.lower, reduced.upper, constraints
        )
        if found is None:
            return
        length = float(np.linalg.norm(reduced.target - found @ rows))
        doubt = float(np.abs(found) @ errors) + reduced.target_error
        least, value = max(0.0, length - doubt) ** 2, (length + doubt) ** 2
        if least < record.value and doubt > _SURE * length:
            exact = solve_at(separable, separable.values_at(point))
            least = value = exact[1] if exact else math.inf
        record.close(least)
        record.offer(point.copy(), value)
        record.note(point[None].copy(), np.array([value]))
