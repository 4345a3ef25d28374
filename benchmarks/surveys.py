"""Simulated surveys for the benchmarks of error rates and coverage. None uses spatialfit."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

SIDE, REACH = 200, 20


def survey(rng, points=100, trees=600, types=1):
    """Trees and points at random, as tables; and the (points, trees) distances between them."""
    tree_xy = rng.uniform(-REACH, SIDE + REACH, (trees, 2))
    point_xy = rng.uniform(0, SIDE, (points, 2))
    tables = {
        "trees": pd.DataFrame(tree_xy, columns=["x", "y"]).assign(type=np.arange(trees) % types),
        "plots": pd.DataFrame(point_xy, columns=["x", "y"]),
    }
    return tables, cdist(point_xy, tree_xy)


def crowding(distances, scale):
    """The sum of exp(-distance / scale) over the trees within reach of each point."""
    return (np.exp(-distances / scale) * (distances <= REACH)).sum(axis=1)


def share(hits):
    """The percentage of true values, and a phrase with its standard error."""
    rate = float(np.mean(hits))
    error = 100 * np.sqrt(np.var(hits) / len(hits))
    return 100 * rate, f"{len(hits)} data sets, standard error {error:.1f}"
