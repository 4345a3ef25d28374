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


def residual_function(trees, plots):
    pairs = pair_search(trees, plots)
    kind = trees["type"].to_numpy()[pairs["j"]] - 1
    near = pairs["v"] <= REACH[kind]
    point, kind, distance = pairs["i"][near], kind[near], pairs["v"][near]
    measured = plots["typed_noisy"].to_numpy()

    def residual(x):
        a, b, c = x.reshape(3, 5)
        return np.bincount(point, a[kind] + b[kind] * distance ** c[kind], len(measured)) - measured

    return residual


def random_start(seed):
    return np.random.default_rng(seed).uniform(LOWER.clip(-10), UPPER.clip(max=10))


def scipy_run(tables, seed):
    found = least_squares(residual_function(**tables), random_start(seed), bounds=(LOWER, UPPER))
    return 2 * found.cost


def lmfit_run(tables, seed):
    import lmfit

    residual, parameters = residual_function(**tables), lmfit.Parameters()
    for i, start in enumerate(random_start(seed)):
        parameters.add(f"x{i}", start, min=LOWER[i], max=UPPER[i])
    return lmfit.minimize(lambda p: residual(np.array(p)), parameters).chisqr


def annealing_run(tables, seed):
    residual = residual_function(**tables)
    bounds = list(zip(LOWER.clip(-10), np.where(np.isinf(UPPER), 10, UPPER)))
    return dual_annealing(lambda x: (residual(x) ** 2).sum(), bounds, seed=seed).fun


def cplex_run(model, tables, _):
    return model.fit(tables, backend="cplex", formulation="glover").objective
