"""Write the worked study's tables, with the blemishes that field sheets have."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

BASE = {"brook": 1.8, "ridge": 1.2, "slope": 1.5}
EFFECT = {"hemlock": -1.2, "maple": 0.4}
SCALE = {"hemlock": 2.5, "maple": 6.0}
SIDE, RADIUS = 120, 20


def stand(name, rng):
    """One stand's mapped trees and quadrats. The forest goes on beyond the map."""
    trees = pd.DataFrame(rng.uniform(-RADIUS, SIDE + RADIUS, (420, 2)).round(1), columns=["x", "y"])
    trees["species"] = rng.choice(list(EFFECT), len(trees))
    trees["dbh"] = rng.uniform(12, 50, len(trees)).round(1)
    lines = range(10, SIDE, 10)
    quadrats = pd.DataFrame([(x, y) for x in lines for y in lines], columns=["x", "y"])
    distance = cdist(quadrats, trees[["x", "y"]])
    curves = np.exp(-distance / trees.species.map(SCALE).values) * (distance <= RADIUS)
    strength = trees.species.map(EFFECT) * (trees.dbh / 30) ** 2
    quadrats["seedlings"] = rng.poisson(np.exp(BASE[name] + curves @ strength.values))
    mapped = trees[trees.x.between(0, SIDE) & trees.y.between(0, SIDE)]
    return mapped.assign(stand=name), quadrats.assign(stand=name)


def main(folder):
    rng = np.random.default_rng(1)
    stands = [stand(name, rng) for name in BASE]
    trees, quadrats = (pd.concat(parts, ignore_index=True) for parts in zip(*stands, strict=True))
    trees = trees[["stand", "species", "x", "y", "dbh"]].assign(status="live")
    trees.loc[len(trees)] = ["slope", "maple", 61.5, 48.2, np.nan, "stump"]
    trees.rename(columns={"dbh": "DBH (cm)"}).to_csv(
        folder / "trees.csv", index=False, sep=";", decimal=","
    )
    quadrats = quadrats[["stand", "x", "y", "seedlings"]].astype({"seedlings": object})
    quadrats.loc[[38, 170], "seedlings"] = "flooded"
    quadrats.to_csv(folder / "quadrats.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent)
