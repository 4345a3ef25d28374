"""Rasters and polygons, against the binned method written in NumPy.

That method adds up each point's pixels in rings 10 m wide, once, and then runs L-BFGS-B over the
scales. Here it visits only the window around each point, in single precision, and has exact
gradients, warm starts for the amplitudes and a start in the middle of the bounds. Both sides are
timed from the files. The landscapes are simulated, at the sizes of the examples of multiScaleR and
siland.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import rasterio.features
import shapely
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize

import spatialfit
from benchmarks.measuring import HERE, Result, once, race
from benchmarks.scale import peak_bytes
from benchmarks.speed import in_local_runs
from spatialfit.api.model import problem_of
from spatialfit.threads import one_blas_thread

TWO_BANDS = """objects land; points sites;
    estimate base; estimate b0; estimate b1; estimate b2;
    estimate s1 in [20, 1700]; estimate s2 in [20, 1700];
    fit sites.count = exp(base + b0 * sites.z
        + b1 * mean(land within 1700: land.band1 weighted by gaussian(distance, s1))
        + b2 * mean(land within 1700: land.band2 weighted by gaussian(distance, s2)));
    minimize poisson;"""
ORCHARDS = """objects land; points sites;
    estimate base; estimate b0; estimate b per land.kind; estimate s per land.kind in [20, 3000];
    fit sites.count = base + b0 * sites.z
        + integral(land within 3000: b * 2 / (pi * s^2) * exp(-2 * distance / s));"""
CLASSES = """objects land; points sites;
    estimate base; estimate b per land.value; estimate s per land.value in [20, 600] step 10;
    fit sites.count = base + integral(land within 1785 where land.value != 1:
        b * gaussian(distance, s) / (2 * pi * s^2));"""
PIXEL = 30  # siland's usual size
RING = 10  # the width of a bin


def write_raster(path, bands, cell):
    count, rows, columns = bands.shape
    place = rasterio.Affine(cell, 0, 0, 0, -cell, rows * cell)
    with rasterio.open(path, "w", "GTiff", columns, rows, count, None, place, bands.dtype) as file:
        file.write(bands)
    return path


def patches(rng, side, width):
    field = gaussian_filter(rng.normal(size=(side, side)), width)
    return (field - field.min()) / np.ptp(field)


def surveyed(text, land, count, extent, truth, noise):
    rng = np.random.default_rng(2)
    sites = pd.DataFrame(rng.uniform(*extent, (count, 2)), columns=["x", "y"])
    sites["z"] = rng.normal(size=count)
    made = spatialfit.loads(text).simulate(truth, land=land, sites=sites, noise=noise, seed=1)
    return {"land": land, "sites": made["sites"]}


def two_bands(folder):
    rng = np.random.default_rng(1)
    bands = np.array([patches(rng, 200, 5) > 0.5, patches(rng, 200, 10)], dtype="float32")
    truth = {"base": 0.5, "b0": 0.3, "b1": -1.5, "b2": 3, "s1": 250, "s2": 400}
    land = write_raster(folder / "bands.tif", bands, 20)
    return surveyed(TWO_BANDS, land, 100, (750, 3550), truth, "poisson")


def orchards(folder):
    rng = np.random.default_rng(1)
    corners = np.column_stack(np.divmod(rng.choice(72 * 72, 3000, replace=False), 72)) * 170.0
    square = np.array([[0, 0], [1, 0], [1, 0.8], [0.5, 1], [0, 1]]) * rng.uniform(
        40, 150, (3000, 1, 2)
    )
    shapes = shapely.polygons(corners[:, None] + square + rng.uniform(0, 15, square.shape))
    kinds = rng.choice(["conventional", "organic"], 3000, p=[0.85, 0.15])
    gpd.GeoDataFrame({"kind": kinds}, geometry=shapes, crs=32631).to_file(folder / "fields.gpkg")
    truth = {"base": 10, "b0": 1, "b": {"conventional": -40, "organic": 90}}
    truth["s"] = {"conventional": 600, "organic": 200}
    return surveyed(ORCHARDS, folder / "fields.gpkg", 54, (2000, 10000), truth, "gaussian:1")


def ring_middles(radius):
    return RING * (np.arange(radius // RING) + 0.5)


def ring_numbers(east, north, radius):
    """The ring of each pixel at these offsets. Those beyond the radius share one more ring."""
    east, north = ((offsets / RING).astype("float32") for offsets in (east, north))
    rings = np.sqrt(east**2 + north**2)
    return np.minimum(rings, radius // RING, out=rings).astype(np.intp).ravel()


def descend(sites, columns, bounds, solve):
    """`columns(scales)` gives each scale's column, and its slope by the log of the scale."""
    fixed, measured = [np.ones(len(sites)), sites["z"].to_numpy()], sites["count"].to_numpy(float)

    def objective(logs):
        values, slopes = columns(np.exp(logs))
        total, amplitudes, residuals = solve(np.column_stack([*fixed, *values]), measured)
        return total, -2 * amplitudes[2:] * (slopes @ residuals)

    limits = [np.log(bounds)] * 2
    return minimize(
        objective, np.mean(limits, axis=1), jac=True, method="L-BFGS-B", bounds=limits
    ).fun


def squares(design, measured):
    amplitudes = np.linalg.lstsq(design, measured)[0]
    residuals = measured - design @ amplitudes
    return residuals @ residuals, amplitudes, residuals


class Poisson:
    """Newton's method, which starts from its last answer."""

    mean = None

    def __call__(self, design, measured):
        mean = measured + 0.5 if self.mean is None else self.mean
        while True:
            working = mean * np.log(mean) + measured - mean
            amplitudes = np.linalg.solve(design.T * mean @ design, design.T @ working)
            before, mean = mean, np.exp(design @ amplitudes)
            if np.abs(mean / before - 1).max() < 1e-4:
                break
        self.mean, ratio = mean, np.log(np.maximum(measured, 1) / mean)
        return 2 * (measured * ratio - measured + mean).sum(), amplitudes, measured - mean


def weighted_means_run(land, sites):
    with rasterio.open(land) as file:
        bands, place = file.read().astype(float), file.transform
    x = place.c + place.a * (np.arange(bands.shape[2]) + 0.5)
    y = place.f + place.e * (np.arange(bands.shape[1]) + 0.5)
    middles = ring_middles(1700)
    totals = np.zeros((3, len(sites), len(middles)))  # the pixels, and each band's values
    for point, (east, north) in enumerate(sites[["x", "y"]].to_numpy()):
        columns = slice(*np.searchsorted(x, [east - 1700, east + 1700]))
        rows = slice(*np.searchsorted(-y, [-north - 1700, -north + 1700]))
        rings = ring_numbers(x[columns] - east, y[rows, None] - north, 1700)
        for total, values in zip(totals, (None, *(band[rows, columns].ravel() for band in bands))):
            total[point] = np.bincount(rings, values, len(middles) + 1)[:-1]

    def means(scales):
        ratios = (middles / scales[:, None]) ** 2
        weights = np.exp(-0.5 * ratios)
        kernels = np.stack([weights, weights * ratios], axis=2)
        (top, cross), (total, spread) = (
            (tables @ kernels).transpose(2, 0, 1) for tables in (totals[1:], totals[0])
        )
        return top / total, (cross - top / total * spread) / total

    return descend(sites, means, (20, 1700), Poisson())


def pixelled_run(land, sites):
    fields = gpd.read_file(land)
    left, bottom, right, top = fields.total_bounds
    place, shape = (
        rasterio.Affine(PIXEL, 0, left, 0, -PIXEL, top),
        (int((top - bottom) / PIXEL) + 1, int((right - left) / PIXEL) + 1),
    )
    codes = fields["kind"].factorize()[0] + 1
    image = rasterio.features.rasterize(zip(fields.geometry, codes), shape, transform=place)
    middles = ring_middles(3000)
    counts = np.zeros((2, len(sites), len(middles)))
    for code, own in enumerate(counts, 1):
        rows, columns = np.nonzero(image == code)
        x, y = left + PIXEL * (columns + 0.5), top - PIXEL * (rows + 0.5)
        for point, (east, north) in enumerate(sites[["x", "y"]].to_numpy()):
            near = slice(*np.searchsorted(-y, [-north - 3000, -north + 3000]))
            rings = ring_numbers(x[near] - east, y[near] - north, 3000)
            own[point] = np.bincount(rings, minlength=len(middles) + 1)[:-1]

    def integrals(scales):
        ratios = 2 * middles / scales[:, None]
        weights = 2 * PIXEL**2 / (np.pi * scales[:, None] ** 2) * np.exp(-ratios)
        return (counts @ np.stack([weights, weights * (ratios - 2)], axis=2)).transpose(2, 0, 1)

    return descend(sites, integrals, (20, 3000), squares)


def against(work, text, tables, peer, most=None):
    model, proofs = spatialfit.loads(text), set()

    def ours(_):
        fit = model.fit(tables)
        proofs.add(fit.proven)
        return fit.objective

    ratio, detail = race(ours, lambda _: peer(**tables), 5, "binned")
    proven = "proven" if proofs == {"range"} else "NOT proven"
    ratio = ratio if proofs == {"range"} else float("nan")
    return Result(work, ratio, "times as long as binning", f"{proven}, {detail}", at_most=most)


def merging(tables):
    """The part of the two bands' fit that comes before any search."""
    model = spatialfit.loads(TWO_BANDS)

    def ours(_):
        with one_blas_thread():
            pairs = problem_of(model, tables).dataset.pairs
        return max(map(len, pairs.values())) / len(tables["sites"])

    ratio, detail = race(ours, lambda _: weighted_means_run(**tables), 5, "binned")
    detail = detail.replace("objective", "nodes a point", 1)
    return Result("Of that, reading and merging", ratio, "times as long as binning", detail)


def with_report(tables, folder):
    model = spatialfit.loads(TWO_BANDS)

    def report(_):
        fit = model.fit(tables).with_uncertainty(bootstrap=100, jobs=1)
        fit.report(folder / "report.html")
        return fit.objective

    return in_local_runs("Two bands with intervals, 100 resamples and the report", report, 80, 1)


def measure(cell):
    """1,000 points, which have 100,000 cells in reach at a size of 10."""
    cover = np.digitize(patches(np.random.default_rng(1), 400, 4), [0.4, 0.6]).astype("uint8")
    truth = {"base": 5, "b": {"0": 3, "2": -2}, "s": {"0": 100, "2": 300}}
    with tempfile.TemporaryDirectory() as folder:
        coarse = write_raster(Path(folder, "coarse.tif"), cover[None], 20)
        tables = surveyed(CLASSES, coarse, 1000, (1800, 6200), truth, "gaussian:0.1")
        fine = cover.repeat(20 // cell, 0).repeat(20 // cell, 1)
        tables["land"] = write_raster(Path(folder, "fine.tif"), fine[None], cell)
        seconds, fit = once(lambda: spatialfit.loads(CLASSES).fit(tables))
    if fit.status != "optimal":
        raise SystemExit(f"cells of {cell} m ended as {fit.status}")
    return {"seconds": seconds, "gigabytes": peak_bytes() / 1e9}


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        tables = two_bands(Path(folder))
        yield against("Two raster bands", TWO_BANDS, tables, weighted_means_run, most=10)
        yield merging(tables)
        yield with_report(tables, Path(folder))
        yield against("3,000 polygons", ORCHARDS, orchards(Path(folder)), pixelled_run)
    commands = ([sys.executable, "-m", "benchmarks.landscape", str(cell)] for cell in (20, 10))
    coarse, fine = (json.loads(subprocess.check_output(x, cwd=HERE.parent)) for x in commands)
    work, detail = "1,000 points with 100,000 cells each", f"{fine['seconds']:.1f} s"
    yield Result(work, fine["gigabytes"], "GB at the peak", detail, at_most=1.5)
    detail = f"{coarse['seconds']:.2f} s with cells of 20 m, {fine['seconds']:.2f} s with 10 m"
    ratio = fine["seconds"] / coarse["seconds"]
    yield Result("Half the cell size", ratio, "times as long", detail, at_most=4)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
