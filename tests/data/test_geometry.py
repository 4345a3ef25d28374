import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod
from support import small

import spatialfit

LONLAT = small.TEXT.replace('.csv"', '.csv" at lonlat(x, y)')
BEST = pytest.approx(small.optimum())


def layer(frame, crs=32610):
    points = gpd.points_from_xy(frame.x + 5e5, frame.y + 5.2e6)
    return gpd.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=points, crs=32610).to_crs(crs)


def warnings(text=small.TEXT, **tables):
    return "\n".join(small.load(text).check(**tables)["warnings"])


def test_by_keeps_plots_apart():
    text = small.TEXT.replace('"trees.csv"', '"trees.csv" by stand')
    trees = pd.concat([small.trees().assign(stand=1.0), small.trees()[:70].assign(stand=2)])
    assert small.fit(text, trees=trees, plots=small.plots().assign(stand="1")).objective == BEST
    plots = small.plots().assign(stand=["1", "x"] * 30)
    assert "no objects with 'stand' equal to \"x\", which leaves 30 points" in warnings(
        text, trees=trees, plots=plots
    )


def test_measured_distances_equal_mapped_ones():
    point, tree = np.nonzero(small.distances() < 25)
    pairs = {
        "id": point,
        "d": small.distances()[point, tree],
        "type": small.trees().type.values[tree],
    }
    text = small.TEXT.replace('"trees.csv"', '"trees.csv" by id at distance(d)')
    assert (
        small.fit(
            text, trees=pairs, plots={"id": range(60), "value": small.plots().value}
        ).objective
        == BEST
    )


@pytest.mark.parametrize("origin", [(10, 60), (179.9995, -17), (0, 89.99)])
def test_lonlat_is_geodesic_also_across_the_antimeridian(origin):
    def placed(frame):
        angle, length = np.degrees(np.arctan2(frame.x, frame.y)), np.hypot(frame.x, frame.y)
        lon, lat, _ = Geod(ellps="WGS84").fwd(*np.full((len(frame), 2), origin).T, angle, length)
        return frame.assign(x=lon, y=lat)

    assert (
        small.fit(LONLAT, trees=placed(small.trees()), plots=placed(small.plots())).objective
        == BEST
    )


def test_far_points_get_the_geodesic_and_not_the_chord():
    text = "objects o at lonlat(a, b); points p at lonlat(a, b); fit p.v = sum(o: distance);"
    fit = spatialfit.loads(text).fit(o={"a": [0], "b": [0]}, p={"a": [0], "b": [90], "v": [0]})
    assert fit.fitted.fitted[0] == pytest.approx(10_001_965.729)  # WGS 84's quarter meridian


def test_swapped_longitude_and_latitude_are_refused():
    with pytest.raises(spatialfit.DataError, match="Longitude comes first"):
        small.fit(LONLAT, trees=small.trees().assign(x=47, y=-122), plots=small.plots().assign(y=1))


@pytest.mark.parametrize("shift", [0, 5_200_000])
def test_a_pair_exactly_at_the_radius_counts_whatever_the_origin(shift):
    x = np.round(np.arange(200) * 100.07 + shift, 2)
    objects, points = (
        {"x": np.round(x + 9, 2), "y": x * 0 + 12.3},
        {"x": x, "y": x * 0 + 0.3, "v": x * 0 + 1},
    )
    for radius in ("15", "r"):
        text = f"""objects o; points p; estimate r in {{14.99, 15}};
            fit p.v = sum(o within {radius}: 1);"""
        assert spatialfit.loads(text).fit(o=objects, p=points).objective == 0


@pytest.mark.parametrize(
    ("trees", "plots", "words"),
    [
        (4326, 32610, "transformed"),
        (4326, 4326, ""),
        (3857, 3857, "distorts"),
        (2927, 2927, "in metres"),
    ],
)
def test_reference_systems_are_respected(trees, plots, words):
    text = small.TEXT.replace("within 20", "within 60")  # UTM's scale differs by 0.04%
    fit = small.fit(text, trees=layer(small.trees(), trees), plots=layer(small.plots(), plots))
    assert fit.objective == pytest.approx(small.fit(text).objective, rel=2e-3)
    assert words in "".join(fit.warnings)


def test_degrees_and_bare_coordinates_are_not_mixed():
    with pytest.raises(spatialfit.DataError, match="names none"):
        small.fit(trees=layer(small.trees(), 4326))
    areas = layer(small.plots())
    with pytest.raises(spatialfit.DataError, match="a MultiPoint is no point"):
        small.fit(
            trees=layer(small.trees()), plots=areas.set_geometry(areas.union(areas.translate(1)))
        )


def test_geometry_warnings():
    assert warnings() == ""
    assert "do not overlap" in warnings(plots=small.plots().assign(x=lambda t: t.x + 500))
    assert "2 duplicates" in warnings(trees=pd.concat([small.trees(), small.trees()[:2]]))
    degrees = [
        t.assign(x=t.x / 1e5 - 121, y=t.y / 1e5 + 46) for t in (small.trees(), small.plots())
    ]
    assert "look like degrees" in warnings(trees=degrees[0], plots=degrees[1])


def test_margin_of_a_rectangle_and_of_a_polygon(project):
    plots = small.plots()
    clear = np.minimum(plots[["x", "y"]], 100 - plots[["x", "y"]]).min(axis=1) >= 10
    text = small.TEXT.replace(
        '"plots.csv"', '"plots.csv" inside rectangle(0, 0, 100, 100) margin 10'
    )
    assert list(small.fit(text).fitted.row) == list(plots.index[clear] + 2)

    corners = [(0, 0), (100, 0), (100, 50), (50, 50), (50, 100), (0, 100)]
    pd.DataFrame(corners, columns=["x", "y"]).to_csv("edge.csv", index=False)
    notch = np.hypot((50 - plots.x).clip(0), (50 - plots.y).clip(0))
    text = text.replace("rectangle(0, 0, 100, 100)", '"edge.csv"')
    expected = list(plots.index[clear & (notch >= 10)])
    assert list(spatialfit.loads(text).fit().fitted.row - 2) == expected

    area = shapely.Polygon(np.array(corners) + np.array([5e5, 5.2e6]))
    gpd.GeoSeries([area], crs=32610).to_file("edge.gpkg")
    tables = {
        "trees": layer(small.trees(), 4326),
        "plots": layer(plots, 4326),
        "boundary": "edge.gpkg",
    }
    assert list(spatialfit.loads(text).fit(tables).fitted.row) == expected


def test_check_counts_points_that_reach_past_the_objects():
    trees, plots = small.trees()[["x", "y"]], small.plots()[["x", "y"]]
    past = (np.minimum(plots - trees.min(), trees.max() - plots).min(axis=1) < 20).sum()
    assert small.load().check()["sums"][0]["points_past_extent"] == past


def test_too_many_pairs_are_refused_with_their_count(monkeypatch):
    monkeypatch.setattr("spatialfit.geometry.neighbours.most_pairs", lambda: 500)
    with pytest.raises(spatialfit.DataError, match=f"{(small.distances() <= 20).sum()} pairs"):
        small.fit()


@pytest.mark.parametrize(
    "radius",
    [
        "r * trees.diameter / 20",
        "r^2 / 4",
        "30 - r",
        "if trees.type == 1 then r else 2 * r",
        "20 * cos(r)^2",
    ],
)
def test_no_pair_is_lost_to_the_bound_on_a_radius(radius):
    model = f"""{small.TABLES} estimate r in [2, 9] step 1; estimate b;
        fit plots.value = b * sum(trees {{}}: 1);"""
    searched, filtered = (
        small.fit(model.format(f"{how} ({radius})")) for how in ("within", "where distance <=")
    )
    assert searched.objective == pytest.approx(filtered.objective)
