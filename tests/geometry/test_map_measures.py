"""Cells as areas, edges, sectors, sites with a shape and nearest cells, against shapely."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from pyproj import Geod
from rasterio import Affine
from support.landscapes import NORTH_UP, PairedModel, centres, write_raster

import spatialfit
from spatialfit.geometry.places import Places
from spatialfit.geometry.raster.stencil import Stencil
from spatialfit.geometry.raster.warp import Warp

RNG = np.random.default_rng(24)
CODES = RNG.integers(1, 4, (16, 18)).repeat(5, 0).repeat(5, 1).astype(float)
CODES[38:41, 40:47] = np.nan
POINTS = {"x": RNG.uniform(350, 550, 6), "y": RNG.uniform(350, 450, 6)}
POINTS["wind"] = RNG.uniform(0, 2 * np.pi, 6)
PLACES = shapely.points(POINTS["x"], POINTS["y"])
CELLS = shapely.points(*centres(CODES.shape))
AS_AREAS = ('with cells = "area"', "")


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("maps") / "land.tif", CODES)


def frame(shapes, crs=None):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=crs)


def wedge(place, radius, start=0, stop=2 * np.pi):
    """The ground from which the bearing to the place is between `start` and `stop`."""
    angles = np.linspace(start, stop, 4000)
    arc = np.c_[place.x - radius * np.sin(angles), place.y - radius * np.cos(angles)]
    return shapely.Polygon(arc[:-1] if stop - start > 6.28 else [place.coords[0], *arc])


def test_coarse_cells_are_warned_of_and_can_count_by_area(tmp_path):
    values, transform = RNG.random((8, 9)), Affine(100, 9, -40, 7, -100, 780)
    path = write_raster(tmp_path / "a.tif", values, transform)
    right = "integral(land within 130: land.value)"
    assert 'cells = "area"' in PairedModel(right, path, POINTS).warnings["coarse-cells"]
    boxes = [shapely.box(j, i, j + 1, i + 1) for i, j in np.ndindex(8, 9)]
    squares = frame(boxes).affine_transform(transform.to_shapely())
    areas = [squares.intersection(wedge(p, 130)).area @ values.ravel() for p in PLACES]
    model = PairedModel(right, path, POINTS, clauses=AS_AREAS)
    assert model() == pytest.approx(areas, rel=1e-5)
    assert not model.warnings
    assert all(pairs.rule is not None for pairs in model.dataset.pairs.values())


def test_squares_in_degrees_fill_a_disc(tmp_path):
    transform = Affine(0.01, 0, 179.9, 0, -0.01, 50.1)
    path = write_raster(tmp_path / "a.tif", np.ones((20, 20)), transform, crs="EPSG:4326")
    points = frame(shapely.points([179.999, -179.98], [50, 50.003]), 4326)
    model = PairedModel("integral(land within 900: 1)", path, points, clauses=AS_AREAS)
    assert model() == pytest.approx([np.pi * 900**2] * 2, rel=1e-6)


@pytest.mark.parametrize("tile", [1024, 16])
def test_edge_density_counts_each_side_once(tmp_path, monkeypatch, tile):
    monkeypatch.setattr("spatialfit.geometry.raster.scan._TILE", tile)
    oblong = Affine(10, 0, 0, 0, -7, 560)
    path = write_raster(tmp_path / "a.tif", CODES, oblong)
    lengths = np.zeros(CODES.shape)
    for i, j in np.ndindex(CODES.shape):
        for k, m, side in ((i + 1, j, 10), (i, j + 1, 7)):
            if k < 80 and m < 90 and not np.isnan(CODES[i, j] + CODES[k, m]):
                lengths[[i, k], [j, m]] += side / 2 * ((CODES[i, j] == 2) != (CODES[k, m] == 2))
    cells = shapely.points(*centres(CODES.shape, oblong))
    near = (shapely.distance(PLACES[:, None], cells) <= 200) & ~np.isnan(CODES.ravel())
    model = PairedModel("mean(land within 200: edge(land.value == 2))", path, POINTS)
    assert model() == pytest.approx(near @ lengths.ravel() / near.sum(axis=1) / 70)


@pytest.mark.parametrize(
    ("right", "words"),
    [("edge(land.x)", "is for rasters"), ("edge(distance)", "bands alone")],
)
def test_edges_need_a_raster(right, words):
    with pytest.raises(spatialfit.ModelError, match=words):
        PairedModel(f"mean(land within 9: {right})", POINTS, POINTS)


SHAPES = {
    "area": [
        shapely.box(100, 100, 800, 700).difference(shapely.box(380, 330, 470, 420)),
        shapely.MultiPolygon([shapely.box(400, 350, 420, 400), shapely.box(900, 0, 950, 50)]),
    ],
    "length": [
        shapely.MultiLineString(RNG.uniform(200, 700, (9, 3, 2)).tolist()),
        shapely.LineString([PLACES[0].coords[0], (600, 600)]),
    ],
}


@pytest.mark.parametrize("measure", SHAPES)
@pytest.mark.parametrize("half", [0.001, 0.7, 2.5])
def test_a_sector_may_turn_with_each_points_wind(measure, half):
    right = f"integral(land within 180 where cos(bearing - p.wind) > cos({half}): 1)"
    wedges = [wedge(p, 180, w - half, w + half) for p, w in zip(PLACES, POINTS["wind"])]
    shared = shapely.intersection(np.array(wedges)[:, None], SHAPES[measure])
    model = PairedModel(right, frame(SHAPES[measure]), POINTS)
    assert model() == pytest.approx(getattr(shapely, measure)(shared).sum(axis=1), 1e-5, 1e-7)


def test_a_curve_in_a_sector_has_its_closed_form():
    right = "integral(land within 200 where bearing < 1 or bearing > 6: gaussian(distance, s))"
    model = PairedModel(
        right, frame([shapely.box(0, 0, 900, 800)]), POINTS, "estimate s in [9, 90];"
    )
    exact = (1 + 2 * np.pi - 6) * 40**2 * (1 - np.exp(-0.5 * (200 / 40) ** 2))
    assert model(s=40) == pytest.approx([exact] * 6, rel=1e-10)


@pytest.mark.parametrize("measure", SHAPES)
def test_a_shape_of_many_parts_is_one_object(measure):
    distances = shapely.distance(PLACES[:, None], SHAPES[measure])
    model = PairedModel("sum(land within 40: 1 + distance)", frame(SHAPES[measure]), POINTS)
    assert model() == pytest.approx(((1 + distances) * (distances <= 40)).sum(axis=1))


SITES = [
    shapely.box(305, 305, 455, 385),
    shapely.Point(500, 400).buffer(90).difference(shapely.Point(500, 400).buffer(60)),
    shapely.LineString([(300, 300), (420, 480)]),
    shapely.Point(433, 377),
]
FROM_SITES = shapely.distance(np.array(SITES)[:, None], CELLS)


@pytest.mark.parametrize("where", ["", "where distance > 0"])
def test_cells_are_measured_from_a_sites_edge(land, where):
    right = f"integral(land within 93 {where}: land.value * exponential(distance, s))"
    model = PairedModel(right, land, frame(SITES), "estimate s in [20, 200];")
    used = (FROM_SITES <= 93) & ((0 if where else -1) < FROM_SITES)
    exact = (used * np.exp(-FROM_SITES / 50)) @ np.nan_to_num(CODES.ravel()) * 100
    assert model(s=50) == pytest.approx(exact, rel=1e-9)


def test_points_are_measured_from_a_sites_edge():
    trees = shapely.points(RNG.uniform(0, 800, (300, 2)))
    d = shapely.distance(np.array(SITES)[:, None], trees)
    within = PairedModel("sum(land within 50: 1 + distance)", frame(trees), frame(SITES))
    assert within() == pytest.approx(((1 + d) * (d <= 50)).sum(axis=1))
    nearest = PairedModel(
        "sum(land nearest 2 where distance > 0: distance)", frame(trees), frame(SITES)
    )
    assert nearest() == pytest.approx(np.sort(np.where(d > 0, d, np.inf))[:, :2].sum(axis=1))


@pytest.mark.parametrize("measure", SHAPES)
def test_shapes_are_measured_from_a_sites_edge_but_not_integrated(measure):
    d, shapes = shapely.distance(np.array(SITES)[:, None], SHAPES[measure]), frame(SHAPES[measure])
    model = PairedModel("sum(land within 50: 1 + distance)", shapes, frame(SITES))
    assert model() == pytest.approx(((1 + d) * (d <= 50)).sum(axis=1))
    with pytest.raises(spatialfit.ModelError, match="cannot be integrated"):
        PairedModel("integral(land within 50: 1)", shapes, frame(SITES))


def test_a_site_in_degrees_is_measured_on_the_ground():
    site, tree = frame([shapely.box(10, 50, 10.01, 50.01)], 4326), shapely.Point(10.005, 50.02)
    metres = Geod(ellps="WGS84").inv(10.005, 50.01, tree.x, tree.y)[2]
    assert PairedModel("sum(land: distance)", frame([tree], 4326), site)() == pytest.approx(
        [metres]
    )


@pytest.mark.parametrize(("count", "radius"), [(1, np.inf), (3, np.inf), (2, 300)])
def test_the_nearest_cells_may_be_far_off(tmp_path, monkeypatch, count, radius):
    monkeypatch.setattr("spatialfit.geometry.raster.scan._TILE", 32)
    rare = np.zeros(CODES.shape)
    rare[[2, 41, 70, 79], [3, 44, 60, 89]] = 1
    within = f"within {radius}" if radius < np.inf else ""
    right = f"sum(land {within} nearest {count} where land.value == 1: distance)"
    d = np.sort(shapely.distance(PLACES[:, None], CELLS[rare.ravel() == 1]))[:, :count]
    model = PairedModel(right, write_raster(tmp_path / "a.tif", rare), POINTS)
    assert model() == pytest.approx((d * (d <= radius)).sum(axis=1))


def test_a_huge_raster_needs_a_radius_except_for_the_nearest(tmp_path):
    profile = {"width": 60_000, "height": 60_000, "count": 1, "dtype": "uint8", "tiled": True}
    rasterio.open(tmp_path / "a.tif", "w", transform=NORTH_UP, sparse_ok=True, **profile).close()
    with pytest.raises(spatialfit.DataError, match="with no radius"):
        PairedModel("mean(land: land.value)", tmp_path / "a.tif", POINTS)
    nearest = PairedModel("sum(land nearest 1: distance)", tmp_path / "a.tif", POINTS)
    assert nearest() == pytest.approx(shapely.distance(PLACES[:, None], CELLS).min(axis=1))


def test_offsets_on_the_ellipsoid_agree_with_geodesics():
    lon, lat, azimuth = RNG.uniform([-180, -90, 0], [180, 90, 360], (500, 3)).T
    metres, rows = np.geomspace(1, 50_000, 500), np.arange(500)
    ends = np.column_stack(Geod(ellps="WGS84").fwd(lon, lat, azimuth, metres)[:2])
    start, end = (Places.in_system(xy, "EPSG:4326") for xy in (np.c_[lon, lat], ends))
    exact = metres * np.exp(1j * np.radians(azimuth))
    assert (np.abs(start.offsets(rows, end, rows) @ [1j, 1] - exact) < 2e-8 + 2e-9 * metres).all()


@pytest.mark.parametrize(
    ("crs", "transform", "system"),
    [
        (3857, Affine(15, 0, 333_000, 0, -15, 6_446_000), 3857),
        (4326, Affine(1e-4, 0, 3, 0, -1e-4, 50), 4326),
        (3035, Affine(10, 0, 3_820_000, 0, -10, 3_010_000), 32631),
    ],
)
def test_a_warped_stencil_agrees_with_every_cells_own_distance(
    tmp_path, monkeypatch, crs, transform, system
):
    path = write_raster(tmp_path / "a.tif", CODES, transform, crs=f"EPSG:{crs}")
    xy = [transform @ position for position in RNG.uniform(25, 55, (6, 2)).tolist()]
    points, rings, moments = frame(shapely.points(xy), crs).to_crs(system), [], Stencil.moments
    monkeypatch.setattr(Stencil, "moments", lambda *args: rings.append(args[1]) or moments(*args))
    right = "integral(land within 200: land.value * exponential(distance, 70))"
    by_stencil = PairedModel(right, path, points)()
    assert rings[0].monomials is not None
    monkeypatch.setattr(Warp, "fit", lambda *args: None)
    monkeypatch.setattr("spatialfit.geometry.raster.placement._AREA_TOLERANCE", 0)
    assert by_stencil == pytest.approx(PairedModel(right, path, points)(), rel=1e-9)


@pytest.mark.parametrize(
    ("clause", "right"), [("", "edge(land.value)"), (AS_AREAS[0], "land.value")]
)
def test_a_map_agrees_with_predictions_at_its_cells(land, tmp_path, clause, right):
    text = (
        f"objects land {clause}; points p; estimate b; fit p.x = b * mean(land within 45: {right});"
    )
    (tmp_path / "m.sfit").write_text(text, "utf-8")
    fit = spatialfit.load(tmp_path / "m.sfit").fit(land=land, p=POINTS)
    on_map = fit.predict(grid="land", extent=(300, 300, 340, 340))
    at_points = fit.predict(p=on_map[["x", "y"]])
    assert list(on_map["predicted"]) == pytest.approx(list(at_points["predicted"]))
