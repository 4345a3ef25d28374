"""Integrals and means over rasters, against plain sums over every cell."""

import pickle

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from pyproj import Geod, Transformer
from rasterio import Affine
from support.landscapes import NORTH_UP, PairedModel, centres, relative_error, write_raster

import spatialfit
from spatialfit.geometry.raster import merging, scan, stencil

RNG = np.random.default_rng(4)
SHAPE = (80, 90)
COVER = (RNG.random((8, 9)) * 3).astype("uint8").repeat(10, 0).repeat(10, 1)
HEIGHT = RNG.normal(1, 2, SHAPE)
# The first is at a cell's centre, so that many cells lie exactly at round distances from it.
POINTS = {"x": np.r_[405, RNG.uniform(310, 590, 11)], "y": np.r_[395, RNG.uniform(310, 490, 11)]}
POINTS["size"] = RNG.uniform(1, 2, 12)
C, H, SIZE = COVER.ravel(), HEIGHT.ravel(), POINTS["size"][:, None]


def offsets(transform=NORTH_UP, points=POINTS):
    x, y = centres(SHAPE, transform)
    return points["x"][:, None] - x, points["y"][:, None] - y


D, BEARING = np.hypot(*offsets()), np.arctan2(*offsets()) % (2 * np.pi)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    path = tmp_path_factory.mktemp("raster") / "land.tif"
    return write_raster(path, [COVER, HEIGHT], tags={"descriptions": ("cover", "height")})


# A body, its direct formula, and whether it should come down to a few dozen nodes.
BODIES = {
    "gaussian(distance, s)": (lambda s: np.exp(-0.5 * (D / s) ** 2), True),
    "land.height * exponential(distance, s) / s": (lambda s: H * np.exp(-D / s) / s, True),
    "(land.band2^2 - 3 * (land.value == 1)) / (1 + distance / s)": (
        lambda s: (H**2 - 3 * (C == 1)) / (1 + D / s),
        True,
    ),
    "exponential(distance, s * p.size)": (lambda s: np.exp(-D / s / SIZE), True),
    "exponential(distance, s * (1 + land.cover))": (lambda s: np.exp(-D / s / (1 + C)), True),
    "if distance > 0 then distance^(-s / 100) else 0": (
        lambda s: np.where(D > 0, np.maximum(D, 1e-9) ** (-s / 100), 0),
        True,
    ),
    "(distance < 50) + (distance <= 100) * abs(distance - 70) / s": (
        lambda s: (D < 50) + (D <= 100) * np.abs(D - 70) / s,
        True,
    ),
    "linear_taper(distance, s)": (lambda s: np.maximum(0, 1 - D / s), False),
    "exp(-((distance - s) / 0.3)^2)": (lambda s: np.exp(-(((D - s) / 0.3) ** 2)), False),
    "exp(-distance / 99 + exp(-((distance - s) / 0.001)^2))": (
        lambda s: np.exp(-D / 99 + np.exp(-(((D - s) / 0.001) ** 2))),
        False,
    ),
    "exponential(distance, s * exp(land.height / 9))": (
        lambda s: np.exp(-D / s / np.exp(H / 9)),
        False,
    ),
    "exponential(distance, 80) * (1 + cos(bearing - s))": (
        lambda s: np.exp(-D / 80) * (1 + np.cos(BEARING - s)),
        True,
    ),
    "(cos(bearing - s) > 0.5) * distance": (lambda s: (np.cos(BEARING - s) > 0.5) * D, False),
    "bearing * s": (lambda s: BEARING * s, False),
}


@pytest.mark.parametrize("tile", [1024, 37])
@pytest.mark.parametrize("body", BODIES)
def test_integrals_hold_across_the_bounds(land, body, tile, monkeypatch):
    monkeypatch.setattr("spatialfit.geometry.raster.scan._TILE", tile)
    direct, merges = BODIES[body]
    model = PairedModel(
        f"integral(land within 300: {body})", land, POINTS, "estimate s in [8, 250];"
    )
    assert model.dataset.tolerance <= 1e-10
    for s in (8, 11.3, 50, 141.42135, 250):
        expected = 100 * (direct(s) * (D <= 300)).sum(axis=1)
        assert relative_error(model(s=s), expected) <= model.dataset.tolerance + 1e-12
    assert (model.nodes_a_point < 250) == merges


def test_levels_have_their_own_scales(land):
    estimates = "estimate b per land.value; estimate s per land.value in [10, 200];"
    model = PairedModel("integral(land: b * gaussian(distance, s))", land, POINTS, estimates)
    b, s = np.array([1, -2, 5]), np.array([10, 200, 33])
    assert relative_error(model(b=b, s=s), 100 * np.exp(-0.5 * (D / s[C]) ** 2) @ b[C]) < 1e-10


@pytest.mark.parametrize("step", ["step 10", ""])
def test_buffers_are_exact_also_for_cells_right_at_the_radius(land, step):
    model = PairedModel(
        "mean(land within r: land.value == 1)", land, POINTS, f"estimate r in [10, 300] {step};"
    )
    assert model.dataset.tolerance == 0
    for r in (10, 50, 130, 300) if step else (10, 50, 77.7):
        assert model(r=r) == pytest.approx(
            (r >= D) @ (1.0 * (C == 1)) / (r >= D).sum(axis=1), abs=1e-13
        )


def test_a_mean_is_accurate_where_all_its_weights_are_tiny(land):
    right = "mean(land where land.value == 2: land.height weighted by gaussian(distance, s))"
    model = PairedModel(right, land, POINTS, "estimate s in [5, 500];")
    assert (np.exp(-0.5 * (D / 5) ** 2) @ (C == 2)).min() < 1e-15
    for s in (5, 7, 17, 500):
        weights = np.exp(-0.5 * (D / s) ** 2) * (C == 2)
        assert model(s=s) == pytest.approx(weights @ H / weights.sum(axis=1), abs=1e-9)


def test_sum_counts_cells_and_radii_may_vary(land):
    assert PairedModel("sum(land within 50: land.value)", land, POINTS)() == pytest.approx(
        (D <= 50) @ C
    )
    nearest = PairedModel("sum(land nearest 1 where land.value == 2: distance)", land, POINTS)()
    assert nearest[1:] == pytest.approx(D[1:, C == 2].min(axis=1))
    for radius, direct in (("90 * p.size", 90 * SIZE), ("40 + 60 * land.value", 40 + 60.0 * C)):
        model = PairedModel(
            f"integral(land within {radius} where bearing < 2: distance)", land, POINTS
        )
        assert model() == pytest.approx(100 * (D * (direct >= D) * (BEARING < 2)).sum(axis=1))


KERNEL = "integral(land within 200: land.value * exponential(distance, 60))"


def expected(values=H, distance=D, area=100):
    return (area * np.exp(-distance / 60) * (distance <= 200)) @ np.nan_to_num(values)


@pytest.mark.parametrize("how", ["nodata", "nan", "mask", "setting"])
def test_no_data_cells_are_no_objects(tmp_path, how):
    hole, stored = COVER == 0, HEIGHT.copy()
    stored[hole] = {"nan": np.nan, "mask": 7}.get(how, -9999)
    options = {"nodata": {"nodata": -9999}, "mask": {"mask": ~hole}}.get(how, {})
    path = write_raster(tmp_path / "a.tif", stored, **options)
    clauses = ('with missing = "-9999"' * (how == "setting"), "")
    model = PairedModel("mean(land within 200: land.value)", path, POINTS, clauses=clauses)
    near = (D <= 200) & (C != 0)
    assert model() == pytest.approx(near @ H / near.sum(axis=1))
    assert "much-nodata" in model.warnings
    if how == "setting":
        undeclared = PairedModel(KERNEL, path, POINTS).dataset.warnings
        assert any('missing = "-9999"' in str(warning) for warning in undeclared)


def test_each_mean_skips_only_its_own_bands_gaps(tmp_path):
    path = write_raster(tmp_path / "a.tif", [np.where(COVER == 0, np.nan, 1.0), HEIGHT])
    model = PairedModel(
        "mean(land within 200: land.band1) + mean(land within 200: land.band2)", path, POINTS
    )
    assert model() == pytest.approx(1 + (D <= 200) @ H / (D <= 200).sum(axis=1))


def test_scale_and_offset(tmp_path):
    path = write_raster(tmp_path / "a.tif", COVER, nodata=2, tags={"scales": [0.5], "offsets": [2]})
    assert PairedModel(KERNEL, path, POINTS)() == pytest.approx(expected((C / 2 + 2) * (C != 2)))


@pytest.mark.parametrize(
    "transform",
    [Affine(12, 0, -90, 0, -7, 700), Affine(10, 0, 0, 0, 10, 0), Affine(8, 5, -100, 4, -9, 600)],
)
def test_oblong_flipped_and_rotated_cells(tmp_path, transform):
    values = PairedModel(KERNEL, write_raster(tmp_path / "a.tif", HEIGHT, transform), POINTS)()
    direct = expected(H, np.hypot(*offsets(transform)), abs(transform.determinant))
    assert relative_error(values, direct) < 1e-10


@pytest.mark.parametrize(
    ("name", "driver"),
    [("a.asc", "AAIGrid"), ("a.img", "HFA"), ("a.bin", "ENVI"), ("a.gpkg", "GPKG")],
)
def test_other_formats(tmp_path, name, driver):
    path = write_raster(tmp_path / name, COVER.astype("float32"), driver=driver)
    assert PairedModel(KERNEL, path, POINTS)() == pytest.approx(expected(C))


def test_feet_and_other_systems(tmp_path):
    feet = Affine(10 / 0.3048, 0, 7e5, 0, -10 / 0.3048, 5e5 + 800 / 0.3048)
    path = write_raster(tmp_path / "a.tif", HEIGHT, feet, crs="EPSG:2222")
    x, y = POINTS["x"] / 0.3048 + 7e5, POINTS["y"] / 0.3048 + 5e5
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y), crs=2222)
    smooth = "integral(land: land.value * gaussian(distance, 60))"
    direct = 100 * np.exp(-0.5 * (D / 60) ** 2) @ H
    # Other projections have other scales, by up to 0.04%.
    for points, error in (
        (layer, 1e-9),
        ({"x": x, "y": y}, 1e-9),
        (layer.to_crs(32612), 1e-3),
        (layer.to_crs(4326), 1e-3),
    ):
        assert relative_error(PairedModel(smooth, path, points)(), direct) < error


@pytest.mark.parametrize(
    ("west", "north", "cell", "lon", "lat", "radius"),
    [
        (10, 60.01, 1e-4, 10.004, 60.006, 200),
        (179.996, -17, 1e-4, -179.9995, -17.004, 300),
        (-180, 90, 4, 179, 30, 1.5e6),
        (0, 90, 4, -20, 85, 1.2e6),
    ],
)
def test_cells_in_degrees_have_true_areas_and_distances(
    tmp_path, west, north, cell, lon, lat, radius
):
    transform, geod = Affine(cell, 0, west, 0, -cell / 2, north), Geod(ellps="WGS84")
    path = write_raster(tmp_path / "a.tif", HEIGHT, transform, crs="EPSG:4326")
    right = f"integral(land within {radius}: land.value * exponential(distance, {radius}))"
    model = PairedModel(right, path, {"x": [lon], "y": [lat]}, clauses=("", "at lonlat(x, y)"))
    x, y = centres(SHAPE, transform)
    distance = geod.inv(0 * x + lon, 0 * y + lat, x, y)[2]
    equal_area = Transformer.from_crs(4326, "+proj=cea +ellps=WGS84", always_xy=True).transform
    (east, top), (_, bottom) = (equal_area(0 * x + cell, y + side * cell / 4) for side in (1, -1))
    direct = (east * (top - bottom) * np.exp(-distance / radius) * (distance <= radius)) @ H
    assert model() == pytest.approx([direct], rel=1e-7)
    with pytest.raises(spatialfit.DataError, match="lonlat"):
        PairedModel(right, path, {"x": [lon], "y": [lat]})


def test_only_the_windows_in_reach_of_a_huge_raster_are_read(tmp_path):
    side, path = 200_000, tmp_path / "huge.tif"  # 320 GB as numbers
    layout = {"tiled": True, "sparse_ok": True, "blockxsize": 1024, "blockysize": 1024}
    profile = {"count": 1, "dtype": "uint8", "transform": NORTH_UP, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", side, side, **layout, **profile) as file:
        for at in (0, 150_000):
            file.write(COVER, 1, window=((at, at + 80), (at, at + 90)))
    points = {
        "x": np.r_[POINTS["x"], POINTS["x"] + 1.5e6],
        "y": np.r_[POINTS["y"], POINTS["y"] - 1.5e6],
    }
    assert PairedModel(KERNEL, path, points)() == pytest.approx(np.tile(expected(C), 2))
    for declared in (
        "estimate r per land.value in {50, 200};",
        "const r per land.value = {else: 200};",
    ):
        model = PairedModel(KERNEL.replace("200", "r"), path, points, declared)
        assert model(r=[200] * 3) == pytest.approx(np.tile(expected(C), 2))


def test_an_open_data_set(land):
    with rasterio.MemoryFile(land.read_bytes()) as memory, memory.open() as opened:
        model = PairedModel(KERNEL, opened, POINTS)
        assert model() == pytest.approx(expected(C))
        assert not opened.closed
    assert pickle.loads(pickle.dumps(model.dataset)).tolerance == model.dataset.tolerance
    with pytest.raises(spatialfit.UsageError, match="closed"):
        PairedModel(KERNEL, opened, POINTS)


def test_warnings_and_refusals(land, tmp_path):
    assert PairedModel(KERNEL, land, POINTS).warnings == {}
    edge = {"x": [400, 100], "y": [400, 400]}
    assert "1 point runs off the edge" in PairedModel(KERNEL, land, edge).warnings["reach-off-map"]
    (tmp_path / "cut.tif").write_bytes(land.read_bytes()[:40])
    for right, source, points, words in [
        (KERNEL, land, {"x": [1e5], "y": [0]}, "no point is within reach"),
        ("integral(land: land.heigth)", land, POINTS, "Did you mean 'height'"),
        ("integral(land: log(land.height))", land, POINTS, r"has no value for .*cell \d"),
        (KERNEL, tmp_path / "cut.tif", POINTS, "cannot read"),
        (KERNEL, land, land, "cannot be a raster"),
    ]:
        with pytest.raises(spatialfit.DataError, match=words):
            PairedModel(right, source, points)


def test_values_between_steps_hold_unless_they_move_a_corner(land):
    estimates = "estimate s in [50, 250] step 200; estimate r in [100, 300] step 100;"
    model = PairedModel(
        "integral(land: gaussian(distance - s, 9) * linear_taper(distance, r))",
        land,
        POINTS,
        estimates,
    )
    assert model.dataset.stepwise == {"r"}
    direct = 100 * (np.exp(-0.5 * ((D - 140) / 9) ** 2) * np.maximum(0, 1 - D / 200)).sum(axis=1)
    assert relative_error(model(s=140, r=200), direct) < 1e-10


@pytest.mark.parametrize("highest", [1, 255])
def test_a_fourth_band_masks_the_others_only_if_it_is_a_real_alpha_band(tmp_path, highest):
    last = (COVER == 1) * np.uint8(highest)
    path = write_raster(tmp_path / "a.tif", [COVER, COVER, COVER, last])
    assert PairedModel(KERNEL, path, POINTS)() == pytest.approx(
        expected(C if highest == 1 else C == 1)
    )


def test_a_mean_is_accurate_where_all_its_cells_lie_upwind(land):
    right = "mean(land where land.value == 2: land.height weighted by exp(k * cos(bearing)))"
    north = {"x": np.array([300.0, 500]), "y": np.array([-900.0, -2000])}
    model = PairedModel(right, land, north, "estimate k in [0, 9];")
    weights = np.exp(9 * np.cos(np.arctan2(*offsets(points=north)))) * (C == 2)
    assert model(k=9) == pytest.approx(weights @ H / weights.sum(axis=1), rel=1e-10)


@pytest.mark.parametrize("tile", [1024, 70])
@pytest.mark.parametrize("transform", [NORTH_UP, Affine(8, 5, -100, 4, -9, 600)])
def test_the_stencil_agrees_with_the_list_of_pairs(tmp_path, monkeypatch, transform, tile):
    """Two means share one reading. Some points lie off the raster, and one band has gaps."""
    monkeypatch.setattr(scan, "_TILE", tile)
    monkeypatch.setattr(stencil, "_BLOCK", 300)
    path = write_raster(tmp_path / "a.tif", [np.where(COVER, COVER, np.nan), HEIGHT], transform)
    points = {"x": np.r_[POINTS["x"], -20, 650], "y": np.r_[POINTS["y"], 500, 300]}
    right = """mean(land within 250: land.band2 weighted by gaussian(distance, s))
        + integral(land within 250: (land.band1 - 1.5) * gaussian(distance, t)) / t^2
        + integral(land within r: land.band2) / r^2"""
    estimates = "estimate s in [20, 300]; estimate t in [20, 300]; estimate r in {130, 200};"
    layer_counts, moments = [], stencil.Stencil.moments

    def counted(self, ring, layers, count):
        layer_counts.append(len(layers))
        return moments(self, ring, layers, count)

    monkeypatch.setattr(stencil.Stencil, "moments", counted)
    monkeypatch.setattr(merging, "_MOST_WASTE", 1000)
    quick = PairedModel(right, path, points, estimates)
    assert max(layer_counts) == 5  # the weights, and both signs of each band
    monkeypatch.setattr(merging, "_LEAST_STENCIL", np.inf)
    plain = PairedModel(right, path, points, estimates)
    assert quick.warnings.keys() == plain.warnings.keys() >= {"much-nodata"}
    for s, t, r in ((20, 300, 130), (77, 20, 200)):
        assert quick(s=s, t=t, r=r) == pytest.approx(plain(s=s, t=t, r=r), abs=1e-10)


def test_a_scale_may_start_at_zero(land):
    model = PairedModel(KERNEL.replace("60", "s"), land, POINTS, "estimate s in [0, 90] step 30;")
    assert relative_error(model(s=60), expected(C)) < 1e-10


def test_the_stencils_moments_stay_within_the_allowance_for_rounding(land):
    model = PairedModel(KERNEL, land, POINTS)
    placement = model.dataset.layers["land"].cell_grid().placement(model.dataset.places)
    around = stencil.Stencil(placement, (0, 80, 0, 90), np.arange(12), 300.0)
    layers = around.padded(np.array([np.abs(H), np.full(H.shape, 0.1)]))
    for ring in around.rings(np.array([0, 75, 300.0])):
        low, (moments, _) = max(ring.low, 0), around.moments(ring, layers, 32)
        x = (2 * D.astype(np.longdouble) - low - ring.high) / (ring.high - low)
        basis = np.polynomial.chebyshev.chebvander(x.clip(-1, 1), 31)
        inside = (ring.low < D) & (ring.high >= D)
        for found, values in zip(moments, (np.abs(H), 0.1)):
            true = ((inside * values)[..., None] * basis).sum(axis=1)
            assert (np.abs(found - true) <= 1e-14 * np.arange(1, 33) ** 2 * true[:, :1]).all()
