"""The second-order Taylor expansion of D, the -2 log-likelihood given the random effects.

D is a weighted total over n points of a function of a few affine parts. With J_a the Jacobian of
part a, and g_a and h_ab each point's weighted derivatives by the parts, the chain rule gives

    gradient = sum over a of J_a' g_a,      Hessian = sum over a and b of J_a' diag(h_ab) J_b.

As in the Gauss-Newton method, that leaves out the parts' own second derivatives, whose term has the
expected value 0. It is put back for the random effects, because Laplace's approximation needs
their exact Hessian.

Under a criterion over groups of rows, each group also takes c c' from the Hessian, where c is the
sum over its rows and the parts of J_a' times their coupling: see `criteria.grouped`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import summing_matrix
from spatialfit.criteria.sample import Groups
from spatialfit.likelihood.affine_parts import AffinePart, Matrix
from spatialfit.likelihood.forward_mode import Taylor

_HUGE = 1e150  # derivatives are cut off here, so that their products stay finite


@dataclass(eq=False)
class Expansion:
    """D and its derivatives, by k wanted parameters and by the q random effects.

    Attributes:
        value: D.
        gradient: (k,), by the wanted parameters.
        hessian: (k, k), by the wanted parameters.
        outer_product: (k, k). An estimate of `hessian` from the outer products of the gradients of
            the points or groups (Berndt, Hall, Hall and Hausman's), which is never indefinite.
        random_gradient: (q,), by the random effects.
        cross_hessian: (q, k), by a random effect and a wanted parameter.
        random_hessian: (q, q), by the random effects; sparse where they are many.
    """

    value: float
    gradient: Floats
    hessian: Floats
    outer_product: Floats
    random_gradient: Floats
    cross_hessian: Floats
    random_hessian: Matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupTaylor(Taylor):
    """The rows' losses under a criterion over `groups`, with their `coupling` by affine part."""

    groups: Groups
    coupling: dict[AffinePart, Any]


def expand_total(
    taylor: Taylor, weights: Floats, values: Floats, wanted: Ints, levels: int
) -> Expansion:
    """The derivatives of `weights @ taylor.value`, with q = `levels`. The caller sets `value`."""
    from scipy.sparse import csr_array

    def weighted(derivative: Any, factors: Floats = weights) -> Floats:
        product = factors * derivative
        if not np.abs(product).max() < _HUGE:  # where an underflow met an overflow, it is flat
            product = np.nan_to_num(product, posinf=0, neginf=0).clip(-_HUGE, _HUGE)
        return np.asarray(product)

    count = len(wanted)
    fixed = {part: part.fixed_jacobian(values, wanted) for part in taylor.gradient if count}
    random = {part: part.random_jacobian(values) for part in taylor.gradient if part.has_random}
    sparse = any(not isinstance(jacobian, np.ndarray) for jacobian in random.values())
    scores = np.zeros((len(weights), count))  # each point's gradient
    hessian = np.zeros((count, count))
    random_gradient = np.zeros(levels)
    cross_hessian = np.zeros((levels, count))
    random_hessian = csr_array((levels, levels)) if sparse else np.zeros((levels, levels))
    for part, derivative in taylor.gradient.items():
        g = weighted(derivative)
        if count:
            scores += g[:, None] * fixed[part]
        if part in random:
            random_gradient += g @ random[part]
            if (within_part := part.random_hessian(values, g)) is not None:
                random_hessian = random_hessian + within_part
    for (first, second), derivative in taylor.hessian.items():
        h = weighted(derivative)[:, None]
        if count:
            columns = h * fixed[second]
            hessian += fixed[first].T @ columns
            if first in random:
                cross_hessian += random[first].T @ columns
        if first in random and second in random:
            random_hessian = random_hessian + random[first].T @ (random[second] * h)
    if isinstance(taylor, GroupTaylor):
        codes, size = taylor.groups.codes, len(taylor.groups.sizes)
        by_fixed = np.zeros((size, count))
        by_random = csr_array((size, levels)) if sparse else np.zeros((size, levels))
        for part, coupling in taylor.coupling.items():
            summing = summing_matrix(codes, weighted(coupling, np.sqrt(weights)), size)
            if count:
                by_fixed += summing @ fixed[part]
            if part in random:
                by_random = by_random + summing @ random[part]
        hessian -= by_fixed.T @ by_fixed
        cross_hessian -= by_random.T @ by_fixed
        random_hessian = random_hessian - by_random.T @ by_random
        scores, weights = taylor.groups.total(scores), weights[taylor.groups.first]
    return Expansion(
        value=0.0,
        gradient=scores.sum(axis=0),
        hessian=(hessian + hessian.T) / 2,
        outer_product=scores.T @ (scores / np.where(weights > 0, 2 * weights, 1.0)[:, None]),
        random_gradient=random_gradient,
        cross_hessian=cross_hessian,
        random_hessian=random_hessian,
    )
