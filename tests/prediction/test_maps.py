"""Maps, changed landscapes, checksums and `check --point`, against sums done cell by cell."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy import stats
from support import small

import spatialfit
from spatialfit import plots

SHAPE = (24, 30)
TILTED = rasterio.Affine(10, 2, 500_000, 1, -8, 5_200_000)
AREA = 82
TABLES = 'objects land from "land.tif"; points sites from "sites.csv"; estimate base;'
CLASSES = f"""{TABLES} estimate b per land.value; estimate s in [20, 40] step 10;
fit sites.v = base + integral(land within 70 where land.value != 2: b * exp(-distance / s));"""


def cover(seed=0):
    values = np.random.default_rng(seed).integers(1, 4, SHAPE).astype(float)
    values[:12, :14] = np.nan
    return values


def write(path, values):
    profile = {"height": SHAPE[0], "width": SHAPE[1], "count": 1, "dtype": "float64"}
    with rasterio.open(path, "w", "GTiff", crs=32610, transform=TILTED, **profile) as file:
        file.write(values, 1)


def centres():
    rows, columns = np.indices(SHAPE).reshape(2, -1) + 0.5
    return np.column_stack(np.reshape(TILTED, (3, 3))[:2] @ [columns, rows, np.ones(len(rows))])


def offsets(xy):
    """East and north from each cell to each point, and the distance."""
    east, north = (np.asarray(xy)[:, None] - centres()).transpose(2, 0, 1)
    return east, north, np.hypot(east, north)


def by_classes(xy, values, b, s):
    """The integral of the model `CLASSES` at `xy`, cell by cell."""
    d, kind = offsets(xy)[2], values.ravel()
    return (np.exp(-d / s) * (d <= 70)) @ (b["1"] * (kind == 1) + b["3"] * (kind == 3)) * AREA


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("land.tif", cover())
    rng = np.random.default_rng(1)
    xy = centres()[np.isfinite(cover().ravel())][::17] + 3
    v = by_classes(xy, cover(), {"1": 0.01, "3": -0.02}, 30) + rng.normal(0, 0.1, len(xy))
    frame = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "v": v})
    frame.to_csv("sites.csv", index=False)
    (tmp_path / "model.sfit").write_text(CLASSES, encoding="utf-8")
    return frame


def saved():
    """Fit the model into the folder `out`, and return its estimates."""
    small.run("fit", "model.sfit", "--out", "out", "--no-figures")
    return spatialfit.load_fit("out").estimates


def test_a_map_has_the_rasters_own_cells_also_for_a_changed_landscape(sites):
    estimates = saved()
    write("new.tif", cover(5))
    for values, more in ((cover(), []), (cover(5), ["--data", "land=new.tif"])):
        warned = small.run("predict", "out", "--grid", "land", "-o", "map.tif", *more).stderr
        with rasterio.open("map.tif") as tiff:
            assert (tiff.shape, tiff.transform, tiff.crs.to_epsg()) == (SHAPE, TILTED, 32610)
            expected = estimates["base"] + by_classes(
                centres(), values, estimates["b"], estimates["s"]
            )
            assert tiff.read(1).ravel() == pytest.approx(expected, abs=1e-9)
        assert "runs off the raster" in warned
        assert "changed" not in warned


def test_a_map_of_an_extent_is_a_part_of_the_whole(sites, monkeypatch):
    fit = spatialfit.load("model.sfit").fit()
    whole = fit.predict(grid="land")
    monkeypatch.setattr("spatialfit.prediction.convolution._BLOCK", 7)
    part = fit.predict(grid="land", extent=[500_150, 5_199_850, 500_300, 5_199_950])
    both = part.round({"x": 3, "y": 3}).merge(whole.round({"x": 3, "y": 3}), on=["x", "y"])
    assert 100 < len(both) == len(part) < len(whole) / 2
    assert list(both.predicted_x) == pytest.approx(list(both.predicted_y))
    assert list(part.columns) == ["row", "x", "y", "predicted"]


@pytest.mark.parametrize("scale", [8, 30])
def test_a_map_of_a_mean_holds_where_its_weights_are_tiny(sites, scale):
    weight = f"gaussian(distance, {scale}) * (2 + sin(bearing))"
    text = f"{TABLES} estimate b; fit sites.v = base + b * "
    fit = spatialfit.loads(f"{text} mean(land within 70: land.value weighted by {weight});").fit()
    east, north, d = offsets(centres())
    w = np.exp(-0.5 * (d / scale) ** 2) * (d <= 70) * np.isfinite(cover().ravel())
    w *= 2 + np.sin(np.arctan2(east, north))
    with np.errstate(invalid="ignore"):
        mean = w @ np.nan_to_num(cover().ravel()) / w.sum(axis=1)
    assert np.isnan(mean).any()
    expected = fit.estimates["base"] + fit.estimates["b"] * mean
    assert list(fit.predict(grid="land").predicted) == pytest.approx(list(expected), nan_ok=True)


def test_a_class_that_the_fit_never_saw_is_refused(sites):
    saved()
    write("new.tif", np.where(cover() == 3, 7, cover()))
    for more in ([], ["--grid", "land"]):
        assert "b[7]" in small.run("predict", "out", "--data", "land=new.tif", *more, code=2).stderr
    assert "Did you mean 'land'?" in small.run("predict", "out", "--grid", "lnad", code=2).stderr


def fields(shift=0):
    boxes = [shapely.box(500_000 + x + shift, 5_199_700, 500_090 + x, 5_200_100) for x in (0, 200)]
    gpd.GeoDataFrame({"crop": ["rape", "rye"]}, geometry=boxes, crs=32610).to_file("fields.gpkg")
    return boxes


FIELDS = """objects fields from "fields.gpkg"; points sites from "sites.csv";
estimate b per fields.crop;
fit sites.v = integral(fields within 200: b * gaussian(distance, 30));"""


def test_a_changed_raster_or_layer_is_noticed(sites, tmp_path):
    saved()
    record = json.loads((tmp_path / "out" / "fit.json").read_text(encoding="utf-8"))["data"]["land"]
    assert (record["rows"], record["columns"]) == SHAPE
    sites[:3].to_csv("few.csv", index=False)
    assert "changed" not in small.run("predict", "out", "--points", "few.csv").stderr
    values = cover()
    values[0, 0] = 1
    write("land.tif", values)
    assert "land.tif has changed" in small.run("predict", "out").stderr
    fields()
    (tmp_path / "model.sfit").write_text(FIELDS, encoding="utf-8")
    saved()
    assert "changed" not in small.run("predict", "out").stderr
    fields(shift=1)
    assert "fields.gpkg has changed" in small.run("predict", "out").stderr


def test_check_measures_the_classes_around_a_point(sites, tmp_path):
    def amounts():
        return small.run_json("check", "model.sfit", "--point", 20)["sums"][0]["amounts"]

    xy = sites[["x", "y"]].values[[19]]
    reported = amounts()
    d = offsets(xy)[2][0]
    assert reported["levels"] == {
        str(k): pytest.approx(
            [AREA * (d[cover().ravel() == k] <= r).sum() for r in reported["radii"]]
        )
        for k in (1, 3)
    }
    boxes = fields()
    (tmp_path / "model.sfit").write_text(FIELDS, encoding="utf-8")
    reported = amounts()
    discs = shapely.buffer(shapely.points(xy), reported["radii"], quad_segs=2000)
    for crop, box in zip(["rape", "rye"], boxes):
        assert reported["levels"][crop] == pytest.approx(shapely.area(discs & box), rel=1e-5)


def test_the_curve_reach_and_map_of_a_landscape(sites, tmp_path):
    fields()
    fit = spatialfit.loads(FIELDS).fit()
    distance, height = plots.influence(fit).axes[0].lines[1].get_data()
    assert distance[-1] == 200
    assert height == pytest.approx(fit.estimates["b"]["rape"] * np.exp(-(distance**2) / 1800))
    assert fit.to_dict()["reach"][0]["within_90"] == pytest.approx(
        30 * stats.rayleigh.ppf(0.9), 2e-3
    )
    for model, key in ((FIELDS, "fields: rye"), (CLASSES, "land.value = 3")):
        figure = plots.residual_map(spatialfit.loads(model).fit())
        assert key in [text.get_text().strip() for text in figure.axes[1].get_legend().get_texts()]
