"""Lines and polygons, against closed forms, SciPy's quadrature and shapely's own measures."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import Geod
from scipy.integrate import quad
from scipy.special import erfc
from shapely import LineString, MultiPolygon, Polygon, affinity, box
from support.landscapes import PairedModel, relative_error

import spatialfit

# Inside, in the hole, on an edge, at a corner, a hair from an edge, in line with one, and outside.
X = np.array([20.0, 55, 0, 100, 30, 150, -130, 260])
Y = np.array([30.0, 45, 35, 80, 1e-7, 0, 170, 45])
POINTS, PLACES = {"x": X, "y": Y, "size": np.linspace(1, 3, 8)}, shapely.points(X, Y)[:, None]
BOXES = [
    ((0, 0, 100, 80), 1, 0),
    ((40, 40, 70, 60), -1, 0),
    ((200, -50, 230, 10), 1, 0),
    ((-90, 90, -20, 95), 1, 1),
]
FIELDS = [
    MultiPolygon([box(*BOXES[0][0]) - box(*BOXES[1][0]), box(*BOXES[2][0], ccw=False)]),
    box(*BOXES[3][0]),
]
HEDGES = [
    LineString([(0, 0), (100, 0), (100, 0), (100, 80)]),
    shapely.MultiLineString([[(-50, 9), (40, 200)], [(0, 35), (7, 31)]]),
]


def layer(shapes, crs=None, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def gaussian_integral(low, high, centre, s):
    """The integral of a Gaussian, written to keep its digits in the tails."""
    a, b = (low - centre) / s / 2**0.5, (high - centre) / s / 2**0.5
    return s * (np.pi / 2) ** 0.5 * np.where(a > 0, erfc(a) - erfc(b), erfc(-b) - erfc(-a))


def gaussian_over_boxes(s, amounts=(1, 1)):
    return sum(
        sign
        * amounts[k]
        * gaussian_integral(b[0], b[2], X, s)
        * gaussian_integral(b[1], b[3], Y, s)
        for b, sign, k in BOXES
    )


@pytest.mark.parametrize("angle", [0, 33])
def test_polygons_with_holes_and_parts(angle):
    fields, places = (
        [affinity.rotate(x, angle, (0, 0)) for x in shapes] for shapes in (FIELDS, PLACES[:, 0])
    )
    land = layer(fields, crop=[2.5, -40])
    model = PairedModel(
        "integral(land: land.crop * gaussian(distance, s))",
        land,
        layer(places),
        "estimate s in [2, 900];",
    )
    assert 0 < model.dataset.tolerance <= 1e-10 and model.nodes_a_point < 100
    for s in (2, 7.7, 60, 900):
        assert (
            relative_error(model(s=s), gaussian_over_boxes(s, land.crop))
            <= model.dataset.tolerance + 1e-13
        )


def test_an_integral_under_a_log_is_accurate_at_every_point():
    model = PairedModel(
        "log(integral(land: gaussian(distance, s)))",
        layer(FIELDS),
        POINTS,
        "estimate s in [9, 99];",
    )
    for s in (9, 13, 99):
        assert model(s=s) == pytest.approx(np.log(gaussian_over_boxes(s)), abs=1e-9)


def discs(radii):
    return shapely.buffer(PLACES, np.broadcast_to(radii, (len(X), 2)), quad_segs=2000)


@pytest.mark.parametrize(("shapes", "size"), [(FIELDS, shapely.area), (HEDGES, shapely.length)])
def test_buffers_and_distances(shapes, size):
    land = layer(shapes, reach=[120, 77])

    def inside(radii):
        return pytest.approx(
            size(shapely.intersection(discs(radii), shapes)).sum(axis=1), rel=2e-6, abs=1e-3
        )

    model = PairedModel(
        "integral(land within r: 1)", land, POINTS, "estimate r in [5, 205] step 25;"
    )
    for r in (5, 55, 205):
        assert model(r=r) == inside(r)
    assert PairedModel("integral(land within land.reach: 1)", land, POINTS)() == inside([120, 77])
    assert PairedModel("integral(land within 41 * p.size: 1)", land, POINTS)() == inside(
        41 * POINTS["size"][:, None]
    )
    assert PairedModel("integral(land where distance < 71: 1)", land, POINTS)() == inside(71)
    distance = shapely.distance(PLACES, shapes)
    assert PairedModel("sum(land within 100: 1 + distance)", land, POINTS)() == pytest.approx(
        ((1 + distance) * (distance <= 100)).sum(axis=1)
    )
    assert PairedModel("sum(land nearest 1: distance)", land, POINTS)() == pytest.approx(
        distance.min(axis=1)
    )


def along_hedges(function):
    def one(x, y):
        total = 0.0
        for line in shapely.get_parts(HEDGES):
            for a, b in zip(np.array(line.coords)[:-1], np.array(line.coords)[1:]):
                length, start = np.hypot(*(b - a)), np.array([x, y]) - a
                foot = [np.clip(start @ (b - a) / (length**2 or 1), 0, 1)]
                total += (
                    length
                    * quad(
                        lambda t, s=start, v=b - a: function(*(s - t * v)),
                        0,
                        1,
                        points=foot,
                        epsrel=1e-12,
                    )[0]
                )
        return total

    return np.array([one(x, y) for x, y in zip(X, Y)])


def test_lines():
    model = PairedModel(
        "integral(land: exponential(distance, s))", layer(HEDGES), POINTS, "estimate s in [3, 300];"
    )
    for s in (3, 41):
        direct = along_hedges(lambda east, north, s=s: np.exp(-np.hypot(east, north) / s))
        assert relative_error(model(s=s), direct) <= model.dataset.tolerance + 1e-12 < 1e-10


def test_bearing_over_lines_and_polygons():
    right = "integral(land: distance * exp(k * cos(bearing - 1)))"
    model = PairedModel(right, layer(HEDGES), POINTS, "estimate k in [0, 2];")
    direct = along_hedges(lambda e, n: np.hypot(e, n) * np.exp(2 * np.cos(np.arctan2(e, n) - 1)))
    assert relative_error(model(k=2), direct) < 1e-9
    # The integral of the step from the ground to the point follows from the centroid.
    whole = shapely.union_all(FIELDS)
    right = "integral(land: distance * cos(bearing - w))"
    model = PairedModel(right, layer(FIELDS), POINTS, "estimate w in [0, 6];")
    direct = whole.area * ((X - whole.centroid.x) * np.sin(2) + (Y - whole.centroid.y) * np.cos(2))
    assert relative_error(model(w=2), direct) < 1e-10
    with pytest.raises(spatialfit.ModelError, match="abrupt in bearing"):
        PairedModel("integral(land where bearing < 1: 1)", layer(FIELDS), POINTS)
    assert PairedModel(
        "sum(land: bearing)", layer([box(-5, -9, 5, -3)]), {"x": [9], "y": [1]}
    )() == pytest.approx([np.pi / 4])


def test_singular_narrow_and_cornered_curves_around_a_point_inside():
    land, point = layer([box(-500, -500, 500, 500)]), {"x": [3.0], "y": [4.0]}
    model = PairedModel(
        "integral(land within 100: distance^c)", land, point, "estimate c in [-1.2, 1];"
    )
    for c in (-1.2, -0.5):
        assert model(c=c) == pytest.approx([2 * np.pi * 100 ** (c + 2) / (c + 2)], rel=1e-10)
    model = PairedModel(
        "integral(land within 100: exp(-((distance - r) / 0.5)^2))",
        land,
        point,
        "estimate r in [20, 80];",
    )
    for r in (20, 33.333, 71.9):
        assert model(r=r) == pytest.approx([np.pi**1.5 * r], rel=1e-10)
    model = PairedModel(
        "integral(land within 100: linear_taper(distance, r))",
        land,
        point,
        "estimate r in [10, 90] step 20;",
    )
    assert model(r=70) == pytest.approx([np.pi * 70**2 / 3], rel=1e-12)
    with pytest.raises(spatialfit.DataError, match="no integral"):
        PairedModel("integral(land within 100: distance^-2)", land, point)
    with pytest.raises(spatialfit.DataError, match="no integral"):
        PairedModel("integral(land: 1 / distance)", layer(HEDGES), {"x": [30], "y": [0]})
    with pytest.raises(spatialfit.ModelError, match="too narrow"):
        PairedModel("integral(land within 100: gaussian(distance - 33.3, 1e-5))", land, point)
    assert PairedModel("integral(land: exp(0 * distance))", land, point)() == pytest.approx([1e6])


@pytest.mark.parametrize(
    "right",
    [
        "integral(land within r: 1)",
        "integral(land within r: exp(-distance / 50))",
        "integral(land within 100: 3 * linear_taper(distance, r))",
    ],
)
def test_a_radius_with_no_step_states_its_true_error(right):
    land, point = layer([box(-500, -500, 500, 500)]), {"x": [3.0], "y": [4.0]}
    model = PairedModel(right, land, point, "estimate r in [10, 90];")
    r = np.linspace(10, 90, 57)
    direct = 2 * np.pi * 50 * (50 - (50 + r) * np.exp(-r / 50)) if "exp" in right else np.pi * r**2
    worst = np.abs(np.concatenate([model(r=x) for x in r]) / direct - 1).max()
    assert 1e-9 < worst <= model.dataset.tolerance < 0.1
    assert "radius-without-step" in model.warnings


def test_invalid_and_overlapping_polygons():
    bow_tie = Polygon([(0, 0), (10, 10), (10, 0), (0, 10)])
    spiked = Polygon([(20, 0), (30, 0), (30, 5), (90, 5), (30, 5), (30, 10), (20, 10)])
    doubled = MultiPolygon([box(0, 20, 10, 30), box(5, 20, 15, 30)])
    flat = Polygon([(0, 50), (5, 50), (9, 50)])
    model = PairedModel("integral(land: 1)", layer([bow_tie, spiked, doubled, flat]), POINTS)
    assert model() == pytest.approx(50 + 100 + 150)
    assert "mended 4 invalid polygons" in model.warnings["invalid-polygons"]
    assert "overlapping-polygons" not in model.warnings
    model = PairedModel("integral(land: 1)", layer([*doubled.geoms, box(15, 20, 20, 30)]), POINTS)
    assert model() == pytest.approx(250)
    assert (
        "1 pair of polygons overlap, such as indexes 0, 1" in model.warnings["overlapping-polygons"]
    )
    for shapes, words in (
        ([box(0, 0, 1, 1), None], "missing"),
        ([box(0, 0, 1, 1), HEDGES[0]], "index 1: a LineString"),
    ):
        with pytest.raises(spatialfit.DataError, match=words):
            PairedModel("integral(land: 1)", layer(shapes), POINTS)


def test_a_stray_hole_adds_no_area_and_an_overlap_in_a_collection_counts_once():
    """`shapely.make_valid`, applied to the whole shape, would give 125 and 200."""
    stray_hole = Polygon(box(0, 0, 10, 10).exterior, [box(20, 0, 25, 5).exterior])
    collection = shapely.GeometryCollection([box(0, 20, 10, 30), box(5, 20, 15, 30)])
    for shape, area in ((stray_hole, 100), (collection, 150)):
        assert PairedModel("integral(land: 1)", layer([shape]), POINTS)() == pytest.approx(area)


@pytest.mark.parametrize(
    ("points_crs", "land_crs"),
    [(4326, 4326), (4326, 32612), (32612, 4326), (2222, 2222), (3857, 3857)],
)
def test_reference_systems(points_crs, land_crs):
    land, points = (layer(x, 32612).translate(4.2e5, 3.6e6) for x in (FIELDS, PLACES[:, 0]))
    tables = (
        gpd.GeoDataFrame(geometry=x.to_crs(crs))
        for x, crs in ((land, land_crs), (points, points_crs))
    )
    values = PairedModel("integral(land: gaussian(distance, 50))", *tables)()
    assert relative_error(values, gaussian_over_boxes(50)) < (1e-6 if points_crs == 32612 else 1e-3)


def test_a_polygon_across_the_antimeridian_has_its_true_area():
    field = Polygon([(179.999, -17), (-179.998, -17), (-179.998, -16.998), (179.999, -16.998)])
    point = layer([shapely.Point(-179.9999, -16.999)], 4326)
    area = Geod(ellps="WGS84").geometry_area_perimeter(field)[0]
    assert PairedModel("integral(land: 1)", layer([field], 4326), point)() == pytest.approx(
        [area], rel=1e-6
    )


def test_by_and_conditions_on_both_tables():
    land, points = layer(FIELDS, farm=[1, 2]), POINTS | {"farm": [1, 2] * 4}
    areas = shapely.area(FIELDS)
    assert PairedModel(
        "integral(land: 1)", land, points, clauses=("by farm", "")
    )() == pytest.approx(np.tile(areas, 4))
    assert PairedModel(
        "integral(land where land.farm != p.farm: 1)", land, points
    )() == pytest.approx(np.tile(areas[::-1], 4))
    assert PairedModel("mean(land: land.farm == p.farm)", land, points)() == pytest.approx(
        np.tile(areas / areas.sum(), 4)
    )
    assert PairedModel("integral(land where land.farm == 3: 1)", land, points)() == pytest.approx(0)


def test_a_mean_is_accurate_at_points_far_from_all_polygons():
    right = "mean(land: land.crop weighted by gaussian(distance, s))"
    model = PairedModel(right, layer(FIELDS, crop=[2.5, -40]), POINTS, "estimate s in [7, 900];")
    for s in (7, 9.1, 900):
        direct = gaussian_over_boxes(s, [2.5, -40]) / gaussian_over_boxes(s)
        assert model(s=s) == pytest.approx(direct, abs=1e-8)


def test_a_scale_may_start_at_zero():
    right = "integral(land: gaussian(distance, s))"
    model = PairedModel(right, layer(FIELDS), POINTS, "estimate s in [0, 90] step 30;")
    assert relative_error(model(s=30), gaussian_over_boxes(30)) < 1e-10


def test_a_curve_that_cannot_be_enclosed_is_still_integrated():
    right = "integral(land: atan2(s, distance + 1))"
    model = PairedModel(right, layer(HEDGES), POINTS, "estimate s in [9, 90];")
    direct = along_hedges(lambda east, north: np.arctan2(20, np.hypot(east, north) + 1))
    assert relative_error(model(s=20), direct) < 1e-10
