"""`by`, `nearest`, `mean`, `bearing` and `polar` on points, against direct formulas."""

import numpy as np
import pytest
from pyproj import Geod
from support import small

import spatialfit

TREES, PLOTS, D = small.trees(), small.plots(), small.distances()
SIZE = TREES.diameter.to_numpy()


def values(right, trees=TREES, plots=PLOTS, clauses=("", "")):
    text = f"objects trees {clauses[0]}; points plots {clauses[1]}; fit 0 = {right};"
    return spatialfit.loads(text).fit(trees=trees, plots=plots).fitted.fitted.to_numpy()


def test_by_two_columns():
    trees = TREES.assign(plot=TREES.index % 2, year=TREES.index % 3)
    plots = PLOTS.assign(plot=PLOTS.index // 30, year=PLOTS.index % 3)
    same = np.all(
        [plots[c].to_numpy()[:, None] == trees[c].to_numpy() for c in ("plot", "year")], 0
    )
    actual = values("sum(trees: distance)", trees, plots, ("by plot, year", ""))
    assert actual == pytest.approx((same * D).sum(axis=1))


@pytest.mark.parametrize(
    ("clauses", "count", "allowed"),
    [
        ("nearest 1", 1, np.inf > D),
        ("within 12 nearest 4", 4, D <= 12),
        ("nearest 3 where trees.diameter > 30", 3, SIZE > 30),
        ("nearest 2 within 70 where distance > 55", 2, (D > 55) & (D <= 70)),
        ("nearest 1000", len(TREES), np.inf > D),
    ],
)
def test_nearest_counts_after_where(clauses, count, allowed):
    last = np.sort(np.where(allowed, D, np.inf), axis=1)[:, [count - 1]]
    expected = (allowed & (last >= D)) @ SIZE
    assert values(f"sum(trees {clauses}: trees.diameter)") == pytest.approx(expected)


def test_nearest_includes_ties_despite_rounding():
    x, y = (axis.ravel() * 0.7 + 512_345.1 for axis in np.mgrid[:9, :9])
    centre = {"x": [x[40] + 0.35], "y": [y[40] + 0.35]}
    for count, tied in ((1, 4), (4, 4), (5, 12)):
        assert values(f"sum(trees nearest {count}: 1)", {"x": x, "y": y}, centre) == [tied]


def test_mean_with_and_without_weights():
    near, weights = D <= 30, np.exp(-D / 9) * (D <= 30) * SIZE
    assert values("mean(trees within 30: trees.diameter)") == pytest.approx(
        near @ SIZE / near.sum(1)
    )
    actual = values(
        "mean(trees within 30: distance - 2 / trees.diameter"
        " weighted by trees.diameter * exponential(distance, 9))"
    )
    assert actual == pytest.approx((weights * (D - 2 / SIZE)).sum(1) / weights.sum(1))


def test_an_empty_mean_is_left_out_unless_guarded():
    has = (D <= 5).any(axis=1)
    assert len(values("mean(trees within 5: trees.diameter)")) == has.sum() < len(PLOTS)
    guarded = "if sum(trees within 5: 1) > 0 then mean(trees within 5: 1) else 0"
    assert values(guarded) == pytest.approx(has * 1.0)


def test_an_estimated_radius_must_leave_something_to_average():
    text = (
        small.TABLES
        + """estimate b; estimate r in [{}, 30];
        fit plots.value = b * mean(trees within r: trees.diameter);"""
    )
    with pytest.raises(spatialfit.DataError) as caught:
        small.load(text.format(1)).check()
    least = float(caught.value.remedy.split(" is ")[1].split(":")[0])
    assert least == pytest.approx(D.min(axis=1).max(), rel=1e-3)
    assert small.load(text.format(least)).check()["warnings"] == []


@pytest.mark.parametrize(("east", "north", "degrees"), [(0, -3, 0), (-3, 0, 90), (3, 3, 225)])
def test_bearing_runs_from_the_object_to_the_point(east, north, degrees):
    tree, plot = {"x": [east], "y": [north]}, {"x": [0], "y": [0]}
    assert values("sum(trees: bearing * 180 / pi)", tree, plot) == pytest.approx([degrees])
    lon, lat, _ = Geod(ellps="WGS84").fwd(10, 60, degrees + 180.5, 30)
    tree, plot = {"x": [lon], "y": [lat]}, {"x": [10], "y": [60]}
    actual = values("sum(trees: bearing * 180 / pi)", tree, plot, ["at lonlat(x, y)"] * 2)
    assert actual == pytest.approx([degrees + 0.5], abs=1e-3)


def test_polar_stems_around_plot_centres():
    stems = {"plot": [1, 1, 2], "m": [2, 5, 7], "deg": [90, 180, 30]}
    clauses = ("by plot at polar(m, deg)", "")
    east = values("sum(trees: -distance * sin(bearing))", stems, {"plot": [1, 2]}, clauses)
    assert east == pytest.approx([2, 3.5])
    with pytest.raises(spatialfit.DataError, match="index 1: the azimuth 'deg'"):
        values("sum(trees: 1)", stems | {"deg": [90, 400, 30]}, {"plot": [1, 2]}, clauses)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("integral(trees: 1)", r"sum\(trees"),
        ("sum(trees nearest 2.5: 1)", "whole number"),
        ("sum(trees nearest 2 where distance < r: 1)", "cannot depend on an estimate"),
        ("sum(trees: 1 weighted by 2)", "only a mean"),
        ("meen(trees: 1)", "Did you mean 'mean'"),
        ("mean(plots.x)", "needs a table"),
        ("bearing", "outside a sum"),
    ],
)
def test_misused_clauses_are_refused(right, words):
    with pytest.raises(spatialfit.ModelError, match=words):
        small.fit(f"{small.TABLES} estimate r in [1, 2]; fit plots.value = {right};")
