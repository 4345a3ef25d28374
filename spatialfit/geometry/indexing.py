"""Index arithmetic that replaces Python loops over groups of rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Ints


def expand_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Two flat arrays that list every i and j with `starts[i] <= j < stops[i]`, in order."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(starts)), counts)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(counts))[owner]


def run_starts(*keys: np.ndarray) -> Ints:
    """The positions at which runs begin. Within a run, each of the arrays `keys` is constant."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def combine_codes(columns: Sequence[Ints]) -> Ints:
    """One integer code for each distinct row of these columns of codes.

    The codes sort as the rows do. A row that has -1 (missing) in any column gets -1.
    """
    codes = columns[0]
    for column in columns[1:]:
        known = (codes >= 0) & (column >= 0)
        joint = (codes * (column.max(initial=0) + 1) + column)[known]
        codes = np.full(len(column), -1)
        codes[known] = np.unique(joint, return_inverse=True)[1]
    return codes
