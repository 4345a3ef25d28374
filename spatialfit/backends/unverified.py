"""Say why the checker could not verify a fit, and what the user can do about it."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, some
from spatialfit.numerics.least_squares import lengths
from spatialfit.proof.design import slot_of

_TINY_COLUMN = 1e-100  # it would need an amplitude that no change of units explains
_CANCELLED = 1e-12  # of the size of a column's parts: what is left is only their rounding
_DEPENDENT = 1e-6  # a singular value of unit columns, whose rounding then shows in a bound
_UNEVEN = 1e-7  # of a column's largest entry: what most of its others are below


def why_unverified(separable: Separable, points: list[Floats]) -> Diagnostic:
    """The warning for a proof that failed at these values."""
    for values in points:
        if found := _cause(separable, values):
            break
    else:
        found = (
            "rounding leaves its bound too far below the objective",
            "Give the linear estimates bounds, or allow a wider --gap.",
        )
    return Diagnostic("unverified", f"this fit is not proven to be the best: {found[0]}", found[1])


def _cause(separable: Separable, values: Floats) -> tuple[str, str] | None:
    problem = separable.problem
    try:
        matrix = separable.design(values)[1][problem.weights > 0]
    except DataError:
        return (
            "the model is not finite everywhere within its bounds",
            "Narrow the bounds, or add a little to a sum that is under a logarithm.",
        )

    def names(which: Ints | Mask) -> str:
        positions = separable.solved[which]
        return some(
            list(dict.fromkeys(f"'{problem.parameters[p].estimate.name}'" for p in positions))
        )

    largest = np.abs(matrix).max(axis=0, initial=0)
    varying = {term.amplitude for term in separable.terms if term.axes}
    varies = np.array([position in varying for position in separable.solved], dtype=bool)
    point = {position: values[[position]] for position in separable.grids}
    parts = np.zeros(len(largest) + 1)
    for term in separable.terms:
        parts[slot_of(separable, term)] += np.abs(separable.columns(term, point)).max()
    if (cancelled := largest < _CANCELLED * parts[:-1]).any():
        return (
            f"the parts of the term of {names(cancelled)} cancel for some of the values allowed",
            "Give that amplitude bounds, or narrow the others so that the parts always differ.",
        )
    if (tiny := varies & (largest < _TINY_COLUMN)).any():
        return (
            f"the term of {names(tiny)} is too small to compute for some of the values allowed",
            "Centre or rescale what is in it (year - 2000 for year), narrow the bounds of its "
            "estimates, or give its amplitude bounds.",
        )
    used = np.flatnonzero(largest > 0)
    if len(used) > 1:
        _, singular, right = np.linalg.svd((matrix / lengths(matrix))[:, used], full_matrices=False)
        if len(weak := right[singular < _DEPENDENT]):
            return (
                f"the terms of {names(used[np.abs(weak).max(axis=0) > 1e-3])} are so nearly "
                "dependent that rounding could hide a better fit",
                "Centre the coordinates or other large numbers in them (x - 500000 for x), drop a "
                "term that repeats the others, or give these estimates bounds.",
            )
    is_small = (np.abs(matrix) < _UNEVEN * largest) & (matrix != 0)
    if (uneven := is_small.any(axis=0) & bool(problem.misfit.link.wrapper)).any():
        return (
            f"the term of {names(uneven)} is vastly larger at a few points than at others",
            "Look for objects that almost coincide with a point, narrow the bounds of the kernel, "
            "or give its amplitude bounds.",
        )
    return None
