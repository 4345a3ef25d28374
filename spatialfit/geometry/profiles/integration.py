"""Merge a neighbourhood's pairs, check the error at fresh trial values, and refine if need be."""

from __future__ import annotations

from collections.abc import Callable

from spatialfit.arrays import Floats
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.profiles import panels
from spatialfit.geometry.profiles.checking import Check
from spatialfit.geometry.profiles.kernels import Kernels
from spatialfit.geometry.profiles.kinks import RING
from spatialfit.geometry.profiles.panels import Ground, Panels
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e

_ACCEPTED = 5e-11  # so that a mean, the ratio of two integrals, is within 1e-10
_TARGET = 3e-12  # for one panel, as several add up and a real landscape has gaps
_USELESS = 1e-4  # an error beyond it comes from a curve that has no integral
_TRIALS = 32  # of each unknown for the layout; neighbouring scales then need the same nodes
_CHECKS = 96  # likewise for the check, which so sees what falls between the layout's trials
_ATTEMPTS = 3  # each reads the objects again


def integrate(
    query: Query,
    ground: Ground,
    of_objects: Callable[[e.Expr], Floats],
    merge: Callable[[Panels], Pairs],
) -> tuple[Pairs, float, bool]:
    """The nodes that `merge` gives for good enough panels, their error, and if they have rings."""
    # A raster's cells are tested before they merge. Shapes have no pairs to test until after.
    tests = [] if ground.cell else [test for test in query.pair_tests if "" in test.inputs]
    kernels = Kernels(query, tests, of_objects)
    query.survey.stepwise.update(kernels.stepwise())
    trials, sparseness = kernels.trials(_TRIALS, 0), 1.0
    best: tuple[float, Pairs, Check] | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        layout = panels.lay_out(kernels, trials, ground, _TARGET, sparseness)
        if layout is None:
            break
        nodes, fresh = merge(layout), kernels.trials(_CHECKS, attempt)
        check = Check(kernels, layout, nodes, fresh)
        error = check.error(rings=False)
        if best is None or error < best[0]:
            best = error, nodes, check
        if error <= _ACCEPTED:
            break
        trials, sparseness = trials.joined(fresh), sparseness * (_TARGET / error) ** attempt
    if ground.cell and (best is None or best[0] > _ACCEPTED):
        return merge(Panels.unmerged(ground.end)), 0.0, False
    if best is None:
        raise ModelError(
            "this curve is too narrow, or too abrupt in bearing, to integrate over shapes",
            query.span,
            "Use a smooth function of direction, such as cos(bearing - wind), or give the "
            "landscape as a raster.",
        )
    error, nodes, check = best
    if not error <= _USELESS:
        raise DataError(
            "this integral cannot be computed for all the values that its estimates allow",
            query.span,
            "A curve such as distance^-2 has no integral around a point that lies on a shape. "
            "Use shifted_power, add 'where distance > 1', or narrow the bounds.",
        )
    if in_rings := bool(check.layout.rings.any()):
        error = check.error(rings=True)
        query.survey.warnings.append(
            f"{query.span}: over shapes, a radius with no step is followed in rings {RING - 1:.1%} "
            "wide. A step would make that exact, and faster"
        )
    elif error > 2 * _ACCEPTED:
        query.survey.warnings.append(f"{query.span}: this integral is only accurate to {error:.0e}")
    return (
        query.passing(nodes, tests),
        error * (2 if query.over.word != "integral" else 1),
        in_rings,
    )
