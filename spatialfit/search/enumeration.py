"""Go through every point of a small or shared grid, a block at a time.

`screening` fits a whole block with no constraints, which rules most of its points out. Only those
that could still win are solved in full. The screened fits are then the certificates of the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import fit_linear, violates_fixed_constraints
from spatialfit.monitor import Monitor, checkpoint
from spatialfit.numerics.wide import WIDE
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof
from spatialfit.proof.points import PointBlock
from spatialfit.search import screening
from spatialfit.search.record import Record
from spatialfit.search.single_points import settle_point

_KEPT_NUMBERS = 20_000_000  # of R factors, for the next refit: 160 MB
_CHECKED_NUMBERS = 600_000  # of the designs that are checked at once, to stay in the cache
_MOST_UNVERIFIED = 200  # points; the search then goes on without certificates


@dataclass(frozen=True, eq=False)
class _Screened:
    """A block's lower estimates of the objective (batch,), and their amplitudes (batch, k).

    For squares it has R `factors` instead of amplitudes, which are cheap to find from those.
    """

    estimates: Floats
    amplitudes: Floats | None = None
    factors: Floats | None = None


@dataclass(frozen=True)
class _ScreenedGrid:
    blocks: list[tuple[Ints, _Screened]]


def enumerate_grid(proof: Proof, record: Record, monitor: Monitor, checked: bool) -> None:
    """Find the grid's best point. If `checked`, also raise the proof's bound as far as can be."""
    total = record.nodes + proof.separable.work.points
    monitor.report("grid points", record.nodes, total)
    with monitor.stoppable():
        for indexes, block, screened in _blocks(proof, checked):
            estimates, amplitudes = _solve_hopeful(proof, record, indexes, block, screened)
            if checked and block is not None and len(record.unverified) < _MOST_UNVERIFIED:
                _certify(proof, record, block, amplitudes())
            record.note(indexes, estimates)
            record.nodes += len(indexes)
            monitor.report("grid points", record.nodes, total)


def screened_grid(separable: Separable, gap: float, monitor: Monitor) -> Record:
    """The record of an enumeration that proves nothing."""
    record = Record(separable, gap)
    enumerate_grid(Proof(separable), record, monitor, checked=False)
    return record


def _blocks(proof: Proof, checked: bool) -> Iterator[tuple[Ints, PointBlock | None, _Screened]]:
    """A profile's refits change only bounds. So under squares they reuse the last R factors.

    Those that are `checked` need the blocks too, which the store keeps while it has room.
    """
    separable, problem = proof.separable, proof.separable.problem
    store = separable.store if problem.model.criterion.quadratic else None
    arrays = (problem.response, problem.weights, separable.solved, *separable.grids.values())
    key = (problem.whiten, *(array.tobytes() for array in arrays))
    if store and (known := store.recall(_ScreenedGrid, key)):
        if not checked:
            yield from ((indexes, None, screened) for indexes, screened in known.blocks)
            return
        is_narrow = len(separable.solved) < WIDE and not problem.whiten
        blocks = proof.check_grid(lambda block: is_narrow and block.check_squares(), keep=True)
        for (indexes, block, _), (_, screened) in zip(blocks, known.blocks, strict=True):
            yield indexes, block, screened
        return
    if separable.work.points * (len(separable.solved) + 1) ** 2 > _KEPT_NUMBERS:
        store = None
    done = []
    for indexes, block, screened in proof.check_grid(lambda block: _screen(proof, block), checked):
        if store:
            done.append((indexes, screened))
        yield indexes, block, screened
    if store:
        store.remember(key, _ScreenedGrid(done))


def _screen(proof: Proof, block: PointBlock) -> _Screened:
    problem, tables = proof.separable.problem, block.design.values
    if not problem.model.criterion.quadratic:
        estimates, amplitudes = block.bounds.copy(), np.zeros(tables.shape[:2])[:, :-1]
        estimates[~block.is_finite] = math.inf
        is_fit = np.isfinite(estimates)
        fits = screening.newton_fits(problem.misfit, tables if is_fit.all() else tables[is_fit])
        estimates[is_fit], amplitudes[is_fit] = fits
        return _Screened(estimates, amplitudes)

    def weighted(which: Mask) -> Floats:
        own = tables[which]
        own[:, -1] = problem.response - own[:, -1]
        rows = problem.misfit.whitened(own.reshape(-1, own.shape[2]).T)
        return rows.T.reshape(*own.shape[:2], len(rows))

    with np.errstate(all="ignore"):
        if problem.whiten or tables.shape[1] > WIDE:
            factors = screening.triangles(weighted(np.ones(len(tables), dtype=bool)))
        else:
            factors = screening.triangles_from(block.check_squares(), weighted)
        estimates = np.where(np.isfinite(factors).all(axis=(1, 2)), factors[:, -1, -1] ** 2, np.inf)
    return _Screened(estimates, factors=factors)


def _solve_hopeful(
    proof: Proof, record: Record, indexes: Ints, block: PointBlock | None, screened: _Screened
) -> tuple[Floats, Callable[[], Floats]]:
    """Solve points within all limits, best estimate first, until no other could win.

    Returns the improved estimates, and a function that gives the amplitudes behind them.
    """
    separable, estimates, factors = proof.separable, screened.estimates.copy(), screened.factors
    solved, lower, upper = separable.solved, proof.whole.lower[:-1], proof.whole.upper[:-1]
    improved = np.full((len(indexes), len(solved)), np.nan)
    waiting, sharpen_at = np.argsort(estimates, kind="stable"), 2
    for turn in range(len(indexes)):
        index = waiting[turn]
        if estimates[index] >= record.cutoff:
            break
        values = separable.values_at(indexes[index])
        if factors is not None:
            fit = _fit_by_factor(proof, values, factors[index])
        else:
            assert block is not None
            table = block.design.values[index]
            fit = fit_linear(separable, values, table[-1], table[:-1].T)
        estimates[index] = fit[1] if fit else math.inf
        checkpoint()
        if fit is None:
            continue
        record.offer(*fit)
        improved[index] = fit[0][solved]
        is_held = (improved[index] <= lower) | (improved[index] >= upper)
        if factors is not None and turn + 1 >= sharpen_at and is_held.any():
            sharpen_at, rest = 4 * sharpen_at, waiting[turn + 1 :]
            hopeful = rest[estimates[rest] < record.cutoff]
            sharper, amplitudes = screening.held_fits(
                factors[hopeful], improved[index], lower, upper
            )
            better = sharper > estimates[hopeful]
            estimates[hopeful[better]], improved[hopeful[better]] = (
                sharper[better],
                amplitudes[better],
            )
            rest[:] = rest[np.argsort(estimates[rest], kind="stable")]

    def all_amplitudes() -> Floats:
        first = screened.amplitudes if factors is None else screening.back_substitute(factors)
        assert first is not None
        return np.where(np.isnan(improved), first, improved)

    return estimates, all_amplitudes


def _fit_by_factor(proof: Proof, values: Floats, factor: Floats) -> tuple[Floats, float] | None:
    problem, solved = proof.separable.problem, proof.separable.solved
    if violates_fixed_constraints(problem.constraints, values, solved):
        return None
    matrix, target = factor[:, :-1], factor[:, -1]
    amplitudes = problem.region(values, solved).least_squares(matrix, target)
    if amplitudes is None:
        return None
    values[solved] = amplitudes
    with np.errstate(over="ignore"):
        residual = target - matrix @ amplitudes
        return values, float(residual @ residual)


def _certify(proof: Proof, record: Record, block: PointBlock, amplitudes: Floats) -> None:
    """Check the block's fits all at once, and then one by one the points that still fall short."""
    misfit, whole = proof.separable.problem.misfit, proof.whole
    if len(block.bounds) > 1 and record.cutoff and not misfit.criterion.prices:
        amplitudes = np.column_stack([amplitudes, np.ones(len(amplitudes))])
        is_inside = (amplitudes != whole.lower) & (amplitudes != whole.upper)
        for cancel in (is_inside & np.isinf(whole.upper - whole.lower), is_inside):
            _check_open_points(proof, record, block, amplitudes, cancel)
    for index in np.flatnonzero(block.bounds < record.cutoff).tolist():
        if len(record.unverified) < _MOST_UNVERIFIED and block.bounds[index] < record.cutoff:
            checkpoint()
            settle_point(proof, record, whole, block, index)


def _check_open_points(
    proof: Proof, record: Record, block: PointBlock, amplitudes: Floats, cancel: Mask
) -> None:
    """Offer the tangent at its `amplitudes` (batch, k) to each point that is below the cutoff."""
    open_ = np.flatnonzero(block.bounds < record.cutoff)
    stride = max(1, _CHECKED_NUMBERS // block.design.values[0].size)
    for start in range(0, len(open_), stride):
        part = open_[start : start + stride]
        with np.errstate(all="ignore"):
            predictor = (amplitudes[part, None] @ block.design.values[part])[:, 0]
            gradient = proof.separable.problem.misfit.derivatives(predictor)[0]
        multipliers = np.zeros((len(part), len(proof.constraints.matrix)))
        certificate = Certificate(predictor, gradient, multipliers, cancel[part], amplitudes[part])
        block.check(part, certificate)
