"""Write this folder's data: a raster of land cover, ponds, hedges, and counts at sites."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from scipy.ndimage import gaussian_filter

import spatialfit

HERE = Path(__file__).parent
SIDE, CELL, REACH = 3600, 20, 600
TRUTH = {"base": 1.5, "meadow": 1.2, "scale": 120, "pond": 0.6, "hedge": 0.8, "hedge_scale": 60}

rng = np.random.default_rng(16)
field = gaussian_filter(rng.normal(size=(SIDE // CELL,) * 2), 4)
cover = 1 + np.digitize(field, np.quantile(field, [0.3, 0.7])).astype("uint8")
place = rasterio.Affine(CELL, 0, 0, 0, -CELL, SIDE)
layout = {"count": 1, "dtype": "uint8", "transform": place, "compress": "deflate"}
with rasterio.open(HERE / "cover.tif", "w", "GTiff", *cover.shape, **layout) as file:
    file.write(cover, 1)

centres = shapely.points(rng.uniform(0, SIDE, (40, 2)))
ponds = shapely.get_parts(
    shapely.union_all(shapely.buffer(centres, rng.uniform(20, 70, 40), quad_segs=3))
)
hedges = shapely.linestrings(
    rng.uniform(0, SIDE, (80, 1, 2)) + rng.normal(0, 120, (80, 4, 2)).cumsum(1)
)
for name, shapes in {"ponds": ponds, "hedges": hedges}.items():
    gpd.GeoSeries(shapely.set_precision(shapes, 1)).to_file(HERE / f"{name}.fgb")

sites = pd.DataFrame(rng.uniform(REACH, SIDE - REACH, (150, 2)).round(), columns=["x", "y"])
model = spatialfit.load(HERE / "model.sfit")
model.simulate(TRUTH, noise="poisson", seed=1, sites=sites)["sites"].to_csv(
    HERE / "sites.csv", index=False
)
