"""What a user would write without spatialfit, for Test 1 with noise."""

import numpy as np
from scipy.optimize import dual_annealing, least_squares
from scipy.spatial import cKDTree

REACH = np.array([10.0, 20, 30, 40, 50])
LOWER = np.repeat([-np.inf, 0, -3], 5)
UPPER = np.repeat([np.inf, 100, -0.1], 5)


def pair_search(trees, plots):
    """The bare k-d tree search at the largest radius."""
    points, objects = (cKDTree(table[["x", "y"]].to_numpy()) for table in (plots, trees))
    return points.sparse_distance_matrix(objects, REACH.max(), output_type="ndarray")


def residual_and_jacobian(trees, plots):
    """They share the powers that the last call computed, as a careful user's would."""
    pairs = pair_search(trees, plots)
    kind = trees["type"].to_numpy()[pairs["j"]] - 1
    near = pairs["v"] <= REACH[kind]
    kind, logs = kind[near], np.log(pairs["v"][near])
    measured = plots["typed_noisy"].to_numpy()
    cell, last = pairs["i"][near] * 5 + kind, {}

    def by_type(values):
        return np.bincount(cell, values, 5 * len(measured)).reshape(-1, 5)

    counts = by_type(None)

    def residual(x):
        a, b, c = x.reshape(3, 5)
        last["powers"] = np.exp(c[kind] * logs)
        last["sums"], last["x"] = by_type(last["powers"]), x.copy()
        return counts @ a + last["sums"] @ b - measured

    def jacobian(x):
        if not np.array_equal(x, last.get("x")):
            residual(x)
        return np.hstack([counts, last["sums"], by_type(last["powers"] * logs) * x[5:10]])

    return residual, jacobian


def random_start(seed):
    return np.random.default_rng(seed).uniform(LOWER.clip(-10), UPPER.clip(max=10))


def scipy_run(tables, seed):
    residual, jacobian = residual_and_jacobian(**tables)
    return 2 * least_squares(residual, random_start(seed), jacobian, (LOWER, UPPER)).cost


def annealing_run(tables, seed):
    residual, jacobian = residual_and_jacobian(**tables)
    bounds = list(zip(LOWER.clip(-10), np.where(np.isinf(UPPER), 10, UPPER)))
    local = {"method": "L-BFGS-B", "bounds": bounds, "jac": lambda x: 2 * residual(x) @ jacobian(x)}
    found = dual_annealing(
        lambda x: (residual(x) ** 2).sum(), bounds, seed=seed, minimizer_kwargs=local
    )
    return found.fun


def cplex_run(model, tables, _):
    return model.fit(tables, backend="cplex", formulation="glover").objective
