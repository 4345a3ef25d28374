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


def forest_cover(sites):
    """The share of forest around each site, with Gaussian weights."""
    with rasterio.open(LANDSCAPE / "cover.tif") as raster:
        forest = raster.read(1).ravel() == 3
        cells = np.column_stack(raster.xy(*np.indices(raster.shape).reshape(2, -1)))
    to_cell = cdist(sites[["x", "y"]], cells)
    weight = (to_cell <= 600) * np.exp(-0.5 * (to_cell / 120) ** 2)
    return (weight @ forest) / weight.sum(axis=1)


def surveys(rng):
    """Sites in the landscape example: birds follow its forest, and beetles its hedges."""
    sites = places(rng, 120, 600, 3000)
    hedges = gpd.read_file(LANDSCAPE / "hedges.fgb").geometry
    corners = [shapely.get_coordinates(shapely.segmentize(hedge, 2)) for hedge in hedges]
    lengths = np.concatenate([np.hypot(*np.diff(line, axis=0).T) for line in corners])
    to_hedge = cdist(sites, np.concatenate([(line[1:] + line[:-1]) / 2 for line in corners]))
    hedge = ((to_hedge <= 400) * np.exp(-to_hedge / 60)) @ lengths / 100
    sites["birds"] = rng.poisson(np.exp(1 + 2 * forest_cover(sites)))
    sites["beetles"] = rng.poisson(np.exp(2 + 0.5 * hedge))
    return sites


def with_samples(rng, sites):
    """The sites with a share of browsed shoots, and nitrate that has a limit of detection."""
    cover = forest_cover(sites)
    share, nitrate = expit(2 * cover - 1), rng.lognormal(1 - 2 * cover, 0.3).round(2)
    return sites.assign(
        browsed=rng.beta(20 * share, 20 * (1 - share)).round(3),
        nitrate=np.where(nitrate < 1.5, "<1.5", nitrate.astype(str)),
    )


def repeated_visits(rng):
    """Three visits to each of 200 sites. Wind hides the birds."""
    sites = places(rng, 200, 600, 3000)
    cover, site = forest_cover(sites), np.repeat(sites.index, 3)
    visits = sites.loc[site].assign(site=site + 1, wind=rng.uniform(0, 4, len(site)).round(1))
    detection = expit(1 - 0.5 * visits.wind.values)
    visits["heard"] = rng.binomial(rng.binomial(1, expit(6 * cover - 1.5))[site], detection)
    visits["counted"] = rng.binomial(rng.poisson(np.exp(1 + 2 * cover))[site], detection)
    return visits


def movements(rng, parents):
    """300 steps of an animal that seeks the parent trees, each a choice among six places."""
    ends = rng.uniform(60, 240, (300, 1, 2)) + rng.normal(0, 20, (300, 6, 2))
    steps = pd.DataFrame(ends.reshape(-1, 2).round(1), columns=["x", "y"])
    distance = cdist(steps, parents[["x", "y"]])
    utility = 3 * ((distance <= 60) * np.exp(-distance / 10)).sum(axis=1).reshape(300, 6)
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    return steps.assign(step=steps.index // 6 + 1, used=np.eye(6, dtype=int)[chosen].ravel())


def herds(rng):
    """Ten animals in each of 30 herds, whose level and slope are correlated."""
    herd, forage = np.repeat(np.arange(30), 10), rng.normal(size=300).round(2)
    u, w = rng.normal(0, [1, 0.4], (30, 2))[herd].T
    gain = rng.normal(10 + u + (2 + w + 0.5 * u) * forage, 0.5).round(2)
    return pd.DataFrame({"herd": herd + 1, "forage": forage, "gain": gain})


def main(folder):
    rng = np.random.default_rng(1)
    tables = {"trees": stand(rng)}
    tables["parents"], tables["traps"] = seed_fall(rng)
    tables["sites"] = with_samples(rng, surveys(rng))
    tables["visits"] = repeated_visits(rng)
    tables["steps"] = movements(rng, tables["parents"])
    tables["animals"] = herds(rng)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent)
