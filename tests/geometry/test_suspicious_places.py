"""Places and pairs that are probably not what the user meant."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from support import small

import spatialfit
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language.analysis import analyse
from spatialfit.language.sources import make_source

BEST = pytest.approx(small.optimum())
FOOT = 0.3048
CROWDING = """objects trees {by}; points focal; estimate a; estimate b;
    fit focal.diameter = a + b * sum(trees within 15 {where}: {body});"""


def warnings(text=small.TEXT, **tables):
    """The text of the warnings of `check`, by their code."""
    facts = small.load(text).check(**tables)
    by_code = {}
    for diagnostic, warning in zip(facts["diagnostics"], facts["warnings"], strict=True):
        by_code[diagnostic["code"]] = by_code.get(diagnostic["code"], "") + warning
    return by_code


def moved(frame, row, x, y, shift=(0, 0)):
    frame = frame.assign(x=frame.x + shift[0], y=frame.y + shift[1])
    frame.loc[row, ["x", "y"]] = x, y
    return frame


@pytest.mark.parametrize("table", ["trees", "plots"])
def test_a_missing_value_code_is_no_coordinate(table):
    frame = moved(getattr(small, table)(), 7, 50, -9999)
    with pytest.raises(spatialfit.DataError, match=r"index 7: the coordinate 'y' is -9999"):
        small.fit(**{table: frame})


def test_a_declared_code_or_a_dot_leaves_the_point_out():
    plots, rest = moved(small.plots(), 7, -9999, -9999), small.plots().drop(7)
    expected = pytest.approx(small.fit(plots=rest).objective)
    text = small.TEXT.replace('"plots.csv"', '"plots.csv" with missing = "-9999"')
    assert small.fit(text, plots=plots).objective == expected
    assert small.fit(plots=plots.astype(str).replace("-9999.0", ".")).objective == expected


def test_a_real_coordinate_of_minus_999_is_kept():
    shift = -999 - small.plots().x.min()
    trees, plots = (t.assign(x=(t.x + shift).round(6)) for t in (small.trees(), small.plots()))
    assert plots.x.min() == -999
    assert small.fit(trees=trees, plots=plots).objective == BEST


@pytest.mark.parametrize(
    ("place", "advice"), [((0, 0), "unknown place"), ((5_200_050, 400_050), "swapped")]
)
@pytest.mark.parametrize("table", ["trees", "plots"])
def test_a_stray_row_is_named(table, place, advice):
    shift = (400_000, 5_200_000)
    tables = {k: moved(getattr(small, k)(), [], 0, 0, shift) for k in ("trees", "plots")}
    assert warnings(**tables) == {}
    warning = warnings(**tables | {table: moved(tables[table], 11, *place)})["stray-coordinates"]
    assert f"'{table}', index 11" in warning and advice in warning


def test_a_small_remote_site_is_no_stray():
    trees, plots = (
        pd.concat([t, t[:n].assign(x=t.x[:n] + 1e5)])
        for t, n in ((small.trees(), 20), (small.plots(), 3))
    )
    assert warnings(trees=trees, plots=plots) == {}


def test_latitude_first_is_refused_unless_the_values_say_otherwise():
    text = small.TEXT.replace('.csv"', '.csv" at lonlat(Lat_dd, Lon_dd)')

    def tables(first):
        frames = {"trees": small.trees(), "plots": small.plots()}
        return {k: t.assign(Lat_dd=first + t.x / 1e5, Lon_dd=t.y / 1e5) for k, t in frames.items()}

    with pytest.raises(spatialfit.DataError, match=r"at lonlat\(Lon_dd, Lat_dd\)"):
        small.fit(text, **tables(47))
    assert warnings(text, **tables(120)) == {}


LOCAL_FEET = 'LOCAL_CS["Site grid",UNIT["foot",0.3048],AXIS["E",EAST],AXIS["N",NORTH]]'


@pytest.mark.parametrize("plain", [None, "trees", "plots"])
@pytest.mark.parametrize(("crs", "at"), [(2222, "at (x, y)"), (LOCAL_FEET, "")])
def test_feet_become_metres(crs, at, plain):
    tables = {}
    for name in ("trees", "plots"):
        frame = getattr(small, name)()
        frame = frame.assign(x=frame.x / FOOT + 7e5, y=frame.y / FOOT + 5e5)
        shapes = gpd.points_from_xy(frame.x, frame.y)
        tables[name] = frame if name == plain else gpd.GeoDataFrame(frame, geometry=shapes, crs=crs)
    fit = small.fit(small.TEXT.replace('.csv"', f'.csv" {at}'), **tables)
    assert fit.objective == BEST
    about_units = [x for x in fit.diagnostics if x.code in ("converted-to-metres", "assumed-unit")]
    assert any("feet" in diagnostic.message for diagnostic in about_units)


def test_plot_coordinates_on_a_layer_in_feet_keep_their_own_unit():
    tables = {
        name: gpd.GeoDataFrame(t, geometry=gpd.points_from_xy(t.x + 7e5, t.y + 5e5), crs=2222)
        for name, t in {"trees": small.trees(), "plots": small.plots()}.items()
    }
    assert small.fit(small.TEXT.replace('.csv"', '.csv" at (x, y)'), **tables).objective == BEST


def test_a_spike_or_a_null_shape_does_not_change_a_boundary():
    text = small.TEXT.replace('"plots.csv"', '"plots.csv" inside "edge" margin 10')
    box = text.replace('"edge"', "rectangle(0, 0, 100, 100)")
    corners = [(0, 0), (100, 0), (100, 50), (130, 50), (100, 50), (100, 100), (0, 100)]
    for boundary in (
        gpd.GeoDataFrame(geometry=[shapely.Polygon(corners), None, shapely.Polygon()]),
        pd.DataFrame(corners, columns=["x", "y"]),
    ):
        assert small.fit(text, boundary=boundary).objective == small.fit(box).objective
    with pytest.raises(spatialfit.DataError, match="in order"):
        small.fit(text, boundary={"x": [0, 100, 0, 90], "y": [0, 100, 100, 0]})


def test_each_point_that_is_left_out_keeps_its_reason():
    text = """objects o; points p inside rectangle(0, 0, 10, 10) margin 2 where p.keep == 1;
        estimate b; fit p.v = b * mean(o within 2: o.x);"""
    points = {
        "x": [5, 5, 50, 1, 5, 7.9, None],
        "y": [5] * 7,
        "v": [1, None, 1, 1, 1, 1, 1],
        "keep": [1, 1, 1, 1, 0, 1, 1],
    }
    model = analyse(make_source("m", text), small.FOLDER)
    dataset = load_dataset(model, {"o": {"x": [4], "y": [5]}, "p": points})
    assert dataset.why_left_out(0) is None
    words = ["'v' is missing", "outside", "margin", "p.keep == 1", "average", "'x' is missing"]
    for row, word in enumerate(words, 1):
        assert word in dataset.why_left_out(row)
    outside = next(warning for warning in dataset.warnings if warning.code == "outside-boundary")
    assert "outside the boundary, in index 2" in outside.message


@pytest.mark.parametrize(
    ("where", "body", "warned"),
    [
        ("", "trees.diameter", True),
        ("where distance > 0", "trees.diameter", False),
        ("", "if distance > 0 then 1 / distance else 0", False),
        ("", "(trees.diameter > focal.diameter) * trees.diameter", False),
    ],
)
def test_own_neighbour(where, body, warned):
    text = CROWDING.format(by="", where=where, body=body)
    assert ("own-neighbour" in warnings(text, trees=small.trees(), focal=small.trees())) == warned


def test_a_plot_on_top_of_a_tree_is_not_that_tree():
    assert warnings(plots=moved(small.plots(), 0, *small.trees().loc[0, ["x", "y"]])) == {}


@pytest.mark.parametrize(
    ("column", "groups", "by", "advice"),
    [
        ("stand", "mixed", "", "by stand;"),
        ("Versuch", "blocks", "", "by Versuch;"),
        ("year", "mixed", "by type", "by type, year;"),
        ("stand", "mixed", "by stand", None),
        ("stand", "adjacent", "", None),
        ("species", "blocks", "", None),
        ("vigour", "mixed", "", None),
    ],
)
def test_a_column_of_plots_that_by_does_not_list(column, groups, by, advice):
    trees = small.trees()
    rows = np.arange(len(trees))
    trees[column] = {"mixed": rows % 3, "blocks": rows // 50, "adjacent": trees.x // 34}[groups]
    text = CROWDING.format(by=by, where="where distance > 0", body="1")
    by_code = warnings(text, trees=trees, focal=trees)
    if advice:
        assert advice in by_code["plots-mixed"]
    else:
        assert by_code == {}
