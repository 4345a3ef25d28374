"""Write the recipes' data from direct formulas, with the values that docs/recipes.md lists."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from scipy.spatial.distance import cdist
from scipy.special import expit

LANDSCAPE = Path(__file__).parents[1] / "landscape"


def places(rng, count, low, high):
    return pd.DataFrame(rng.uniform(low, high, (count, 2)).round(1), columns=["x", "y"])


def stand(rng):
    """Trees that crowd one another, with their growth and survival."""
    trees = places(rng, 900, 0, 150)
    distance = cdist(trees, trees)
    np.fill_diagonal(distance, np.inf)
    trees.insert(0, "tag", trees.index + 1)
    trees["species"] = rng.choice(["fir", "oak"], len(trees))
    trees["dbh"] = rng.uniform(10, 50, len(trees)).round(1)
    size, near = trees.dbh.values / 30, distance <= 15
    weight = trees.species.map({"fir": 0.1, "oak": 0.25}).values
    crowding = (near / distance**0.8) @ (weight * size**1.5)
    trees["growth"] = np.exp(rng.normal(1.5 + 0.5 * np.log(size) - crowding, 0.15)).round(4)
    shade = (near * np.exp(-distance / 4)) @ size**2
    trees["survived"] = rng.binomial(1, expit(3 + 1.5 * np.log(size) - 0.7 * shade))
    return trees


def seed_fall(rng):
    """Parent trees, and traps that catch their seeds and their wind-blown pollen."""
    parents, traps = places(rng, 60, 0, 300), places(rng, 200, 60, 240)
    distance = cdist(traps, parents)
    east, north = (traps[axis].values[:, None] - parents[axis].values for axis in "xy")
    parents["dbh"] = rng.uniform(20, 60, len(parents)).round(1)
    traps["area"] = rng.choice([0.5, 1], len(traps))
    shadow = (distance <= 60) / (np.pi * 80 * (1 + distance**2 / 80) ** 2)
    traps["seeds"] = rng.poisson(traps.area * (0.5 + 2000 * shadow @ (parents.dbh / 30) ** 2))
    scale = 12 * np.exp(0.5 * np.cos(np.arctan2(east, north) - np.radians(60)))
    plume = ((distance <= 60) * np.exp(-distance / scale)).sum(axis=1)
    traps["pollen"] = rng.normal(5 + 20 * plume, 1).round(1)
    return parents, traps


def surveys(rng):
    """Sites in the landscape example: birds follow its forest, and beetles its hedges."""
    sites = places(rng, 120, 600, 3000)
    with rasterio.open(LANDSCAPE / "cover.tif") as raster:
        forest = raster.read(1).ravel() == 3
        cells = np.column_stack(raster.xy(*np.indices(raster.shape).reshape(2, -1)))
    to_cell = cdist(sites, cells)
    weight = (to_cell <= 600) * np.exp(-0.5 * (to_cell / 120) ** 2)
    hedges = gpd.read_file(LANDSCAPE / "hedges.fgb").geometry
    corners = [shapely.get_coordinates(shapely.segmentize(hedge, 2)) for hedge in hedges]
    lengths = np.concatenate([np.hypot(*np.diff(line, axis=0).T) for line in corners])
    to_hedge = cdist(sites, np.concatenate([(line[1:] + line[:-1]) / 2 for line in corners]))
    hedge = ((to_hedge <= 400) * np.exp(-to_hedge / 60)) @ lengths / 100
    sites["birds"] = rng.poisson(np.exp(1 + 2 * (weight @ forest) / weight.sum(axis=1)))
    sites["beetles"] = rng.poisson(np.exp(2 + 0.5 * hedge))
    return sites


def main(folder):
    rng = np.random.default_rng(1)
    tables = [stand(rng), *seed_fall(rng), surveys(rng)]
    for name, table in zip(["trees", "parents", "traps", "sites"], tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent)
