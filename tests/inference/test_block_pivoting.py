"""The solver of many small problems at once agrees with the general least-squares solver."""

import numpy as np
import pytest

from spatialfit.inference.block_pivoting import FREE, solve_best
from spatialfit.numerics.least_squares import bounded_least_squares

LOWER = np.array([-np.inf, 0, 0, -0.1, 0.2])
UPPER = np.array([np.inf, np.inf, 0.1, 0.1, 0.2])


@pytest.mark.parametrize("seed", range(5))
def test_the_best_problem_and_the_bounds_are_those_of_the_general_solver(seed):
    stack = np.random.default_rng(seed).normal(size=(40, 30, 6))  # the target is the last column
    solutions = [bounded_least_squares(z[:, :-1], z[:, -1], LOWER, UPPER) for z in stack]
    minima = np.array([np.sum((z[:, :-1] @ x - z[:, -1]) ** 2) for z, x in zip(stack, solutions)])

    products, guess, bounds = stack.transpose(0, 2, 1) @ stack, np.full(5, FREE), np.zeros(40)
    best = solve_best(products, guess, LOWER, UPPER, lower_bounds=bounds)
    assert best.index == minima.argmin()
    assert best.objective == pytest.approx(minima.min(), rel=1e-10)
    assert best.x == pytest.approx(solutions[best.index], abs=1e-10)
    assert (bounds <= minima * (1 + 1e-10)).all()
    assert solve_best(products, guess, LOWER, UPPER, cutoff=0.99 * minima.min()).index is None
