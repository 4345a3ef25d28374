"""Write this folder's data: mapped trees, and soil nitrogen in cores at least 40 m inside."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

TRUTH = {"base": 2, "leaves": 1, "roots": 4, "leaf_scale": 9, "root_scale": 2}
SIDE, RADIUS, NOISE = 240, 40, 0.25


def nitrogen(distance, base, leaves, roots, leaf_scale, root_scale):
    """The model of model.sfit, from a matrix of distances with one row for each core."""
    from_leaves = leaves * np.exp(-0.5 * (distance / leaf_scale) ** 2)
    from_roots = roots * np.exp(-distance / root_scale)
    return base + ((from_leaves + from_roots) * (distance <= RADIUS)).sum(axis=1)


def main(folder):
    rng = np.random.default_rng(2)
    trees = pd.DataFrame(rng.uniform(0, SIDE, (400, 2)).round(1), columns=["x", "y"])
    cores = pd.DataFrame(rng.uniform(RADIUS, SIDE - RADIUS, (250, 2)).round(1), columns=["x", "y"])
    expected = nitrogen(cdist(cores, trees), **TRUTH)
    cores["nitrogen"] = rng.normal(expected, NOISE).round(2)
    trees.to_csv(folder / "trees.csv", index=False)
    cores.to_csv(folder / "cores.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent)
