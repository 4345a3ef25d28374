"""Move each radius or threshold to the best of the values at which the model really changes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.grids import ENUMERATION_WORK
from spatialfit.compiler.thresholds import jumps
from spatialfit.descent.levenberg_marquardt import Candidate
from spatialfit.descent.polish import FINE, Polisher
from spatialfit.errors import DataError
from spatialfit.monitor import Stopped
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.record import Record

_SWEEPS = 6  # radii hardly depend on each other, and are settled by the second
_GAP = 1e-9  # a gain below it is no reason for another sweep
_FEWEST_VALUES = 64  # in one pass, however large the data; each pass narrows in as many times


def scan_radii(polisher: Polisher, here: Candidate) -> Candidate:
    """One at a time, with the other nonlinear values held and the linear ones solved anew."""
    descent = polisher.descent
    stops = {}
    for position in set(polisher.abrupt) - set(polisher.declared):
        if found := jumps(descent.problem, position):
            ends = descent.lower[position], descent.upper[position]
            sides = () if found.only else np.concatenate([found.before, found.after]).clip(*ends)
            stops[position] = np.union1d(found.values(*ends), sides)
    for _ in range(_SWEEPS if stops else 0):
        before = here.objective
        for position, values in sorted(stops.items()):
            with suppress(Stopped, DataError):  # the model may not be finite at the least radius
                here = _scanned(polisher, here, position, values)
        if not here.objective < before * (1 - _GAP):
            break
        here = polisher.descend(here, FINE)
    return here


def _scanned(polisher: Polisher, here: Candidate, position: int, values: Floats) -> Candidate:
    descent = polisher.descent
    held = {p: here.values[[p]] for p in descent.separable.grids}
    line = replace(descent.separable, grids=held, store=None)
    most = max(int(2 * ENUMERATION_WORK / line.work.enumeration), _FEWEST_VALUES)
    while True:
        stride = -(-len(values) // most)
        line = replace(line, grids=held | {position: values[::stride]})
        record = Record(line, _GAP)
        record.offer(here.values, here.objective)
        enumerate_grid(line, record, descent.monitor)
        assert record.best is not None
        if record.best is not here.values:
            here = min(here, descent.solved(record.best), key=lambda x: x.objective)
        if stride == 1:
            return here
        middle, reach = int(np.searchsorted(values, here.values[position])), max(stride, most // 2)
        values = values[max(middle - reach, 0) : middle + reach]
