"""The axes of a proof over the whole range, and which terms need piecewise enclosures on them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.columns import term_columns
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.compiler.thresholds import jumps
from spatialfit.language import expressions as e
from spatialfit.language.operations import plugin_functions
from spatialfit.proof.boxes import Axis
from spatialfit.proof.design import live_terms
from spatialfit.proof.patches import Patcher
from spatialfit.proof.points import is_no_fit
from spatialfit.proof.radial_sums import radial_sums

# Along each smooth axis of a term, by their number: a thousand coefficients in all, at most. Twenty
# hold a kernel to rounding while its exponent changes by some units.
_NODES = (1, 20, 12, 8, 5, 4, 3)
_EXTRA_NODES = (0, 0, 4, 4, 3, 2, 2)
_USUAL_AXES = 4  # of one term; more are tried only on request, as they seldom finish in seconds
_RADII_AT_ONCE = 1000  # which bounds the memory
_LISTED_NUMBERS = 1e7  # of a table of radii: beyond it patches are made only where needed


def obstacle_to_proof(separable: Separable, effort: float) -> str | None:
    """Why no proof over this model's range is tried, at this multiple of the usual effort."""
    if separable.problem.dataset.in_rings:
        return "a radius over polygons or lines needs a step for that"
    nodes = separable.problem.predictor.walk()
    calls = {node.function for node in nodes if isinstance(node, e.Call) and node.refs}
    if plugins := sorted(calls.intersection(plugin_functions())):
        return f"the plugin function '{plugins[0]}' cannot be bounded between its values"
    free = set(separable.automatic)
    axes = max(len(free.intersection(term.axes)) for term in separable.terms)
    if axes >= len(_NODES):
        return f"more than {len(_NODES) - 1} estimates without a step share one term"
    if axes > _USUAL_AXES and effort <= 1:
        return (
            f"more than {_USUAL_AXES} estimates without a step share one term, which is tried only "
            "with an --option effort above 1"
        )
    return None


def range_axes(separable: Separable) -> tuple[tuple[Axis, ...], Separable]:
    """An axis for each nonlinear parameter, and the model with the grids of those that have one.

    A parameter that only opens and shuts gates gets the grid of the values at which it does.
    """
    problem, axes, grids = separable.problem, [], dict(separable.grids)
    for position, grid in separable.grids.items():
        steps = jumps(problem, position) if len(grid) > 1 else None
        ends = float(problem.parameters.lower[position]), float(problem.parameters.upper[position])
        is_stepwise = bool(steps and steps.only)
        if position not in separable.automatic:
            axis = Axis.of_grid(position, grid)
        elif steps and is_stepwise and not problem.constraints.involved[position]:
            grids[position] = _where_finite(separable, position, steps.values(*ends))
            axis = Axis.of_grid(position, grids[position])
        else:
            axis = Axis(position, None, *ends, steps if steps and steps.one_sided else None)
        axes.append(replace(axis, is_stepwise=is_stepwise))
    return tuple(axes), replace(separable, grids=grids, store=None)


def _where_finite(separable: Separable, position: int, values: Floats) -> Floats:
    """Leave out the radii that are no fits, as when a sum under a logarithm is still empty."""
    problem = separable.problem
    for term in separable.terms:
        if term.axes == (position,) and any(piece.outer for piece in term.pieces):
            parts = np.array_split(values, -(-len(values) // _RADII_AT_ONCE))
            kept = []
            for part in parts:
                is_finite = np.ones((len(part), len(problem.points)), dtype=bool)
                columns = term_columns(problem, term, {position: part})
                is_finite[:, term.touched] = np.isfinite(columns).T
                kept.append(part[~is_no_fit(problem.misfit, is_finite)])
            values = np.concatenate(kept)
    return values


def range_patchers(
    separable: Separable, axes: tuple[Axis, ...], original: Separable
) -> dict[Term, Patcher]:
    """A patcher for each term with a continuous axis, or with too many radii to list.

    Terms that are still those of the `original` model share their patches through its store.
    """
    by_position = {axis.position: axis for axis in axes}
    patchers = {}
    for term in live_terms(separable):
        own = [by_position[position] for position in term.axes]
        is_long = separable.work.size(term) * len(separable.problem.points) > _LISTED_NUMBERS
        if any(axis.grid is None or (axis.is_stepwise and is_long) for axis in own):
            smooth = [axis.first < axis.last and not axis.is_stepwise for axis in own]
            count = _NODES[min(sum(smooth), len(_NODES) - 1)]
            counts = tuple(count if is_smooth else 1 for is_smooth in smooth)
            extra = _EXTRA_NODES[min(sum(smooth), len(_NODES) - 1)]
            if all(radial_sums(separable.problem, piece) for piece in term.pieces):
                extra = count // 2 + 2  # its nodes cost little
            store = original.store if term in original.terms else None
            patchers[term] = Patcher(separable.problem, term, counts, extra, store)
    return patchers
