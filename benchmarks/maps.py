"""Pairing on maps that come in an awkward form, against the same ground in an easy one."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from rasterio import Affine

from benchmarks.measuring import Result
from spatialfit.errors import DataError
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language.analysis import analyse
from spatialfit.language.sources import make_source

SIDE = 20_000  # metres
UTM, MERCATOR = "EPSG:32631", "EPSG:3857"
CORNER = np.array([490_000, 5_530_000])  # at 50 degrees north
STRETCH = 1.556  # of Web Mercator there
DECAY = "integral(land within 1000: {} exponential(distance, s))"


def seconds(right, land, sites):
    """The least processor time, of three runs, to read the tables and pair them."""
    text = f"objects land; points p; estimate s in [50, 500]; fit 0 = {right};"
    model = analyse(make_source("model.sfit", text), Path())
    times = []
    for _ in range(3):
        start = time.process_time()
        load_dataset(model, {"land": land, "p": sites})
        times.append(time.process_time() - start)
    return min(times)


def ratio(work, awkward, easy, at_most=None):
    times = seconds(*awkward), seconds(*easy)
    detail = "{:.3g} s against {:.3g} s".format(*times)
    return Result(work, times[0] / times[1], "times as long", detail, at_most=at_most)


def write(path, values, corner, cell, crs):
    transform = Affine(cell, 0, corner[0], 0, -cell, corner[1] + cell * len(values))
    profile = {"count": 1, "dtype": values.dtype, "crs": crs, "transform": transform, "tiled": True}
    with rasterio.open(path, "w", width=len(values), height=len(values), **profile) as file:
        file.write(values, 1)
    return path


def layer(shapes):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=UTM)


def run(options):
    rng = np.random.default_rng(1)
    sites = layer(shapely.points(CORNER + rng.uniform(1500, SIDE - 1500, (500, 2))))
    lattice = np.indices((80, 80)).reshape(2, -1).T * 250 + rng.uniform(100, 150, (6400, 2))
    woods = shapely.buffer(shapely.points(CORNER + lattice), rng.uniform(30, 90, 6400), quad_segs=6)
    parts, dissolved = layer(woods), layer([shapely.MultiPolygon(list(woods))])
    on_shapes, on_cells = DECAY.format(""), DECAY.format("(land.value == 1) *")
    easy = on_shapes, parts, sites
    yield ratio("One MultiPolygon, against its 6,400 parts", (on_shapes, dissolved, sites), easy, 2)
    distorted = sites.to_crs(MERCATOR)
    awkward = on_shapes, parts.to_crs(MERCATOR), distorted
    yield ratio("Polygons in Web Mercator, against UTM", awkward, easy, 2)
    trees = layer(shapely.points(CORNER + rng.uniform(0, SIDE, (200_000, 2))))
    on_points = "sum(land within 1000: exponential(distance, s))"
    awkward = on_points, trees.to_crs(MERCATOR), distorted
    yield ratio("Points in Web Mercator, against UTM", awkward, (on_points, trees, sites), 2)

    with tempfile.TemporaryDirectory() as name:
        folder, cover = Path(name), rng.integers(0, 4, (2000, 2000), dtype="uint8")
        utm = write(folder / "utm.tif", cover, CORNER, 10, UTM)
        corner = layer([shapely.Point(CORNER)]).to_crs(MERCATOR).total_bounds[:2]
        mercator = write(folder / "mercator.tif", cover, corner, 10 * STRETCH, MERCATOR)
        easy = on_cells, utm, sites
        yield ratio(
            "A raster in Web Mercator, against UTM", (on_cells, mercator, distorted), easy, 2
        )
        nearest = "sum(land nearest 1 where land.value == 1: exponential(distance, s))"
        yield ratio("The nearest cell, against an integral to 1 km", (nearest, utm, sites), easy, 2)

        transform = Affine(10, 0, CORNER[0], 0, -10, CORNER[1] + SIDE)
        profile = {"width": 100_000, "height": 100_000, "count": 1, "dtype": "uint8", "crs": UTM}
        huge = folder / "huge.tif"
        rasterio.open(huge, "w", transform=transform, tiled=True, sparse_ok=True, **profile).close()
        start = time.process_time()
        with suppress(DataError):
            seconds("s * mean(land: land.value)", huge, sites)
        taken = time.process_time() - start
        work = "Refusing a mean with no radius on 1e10 cells, against an integral to 1 km"
        yield Result(work, taken / seconds(*easy), "times as long", f"{taken:.3g} s", at_most=1)
