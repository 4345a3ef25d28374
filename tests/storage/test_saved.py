import io
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib.figure import Figure
from support import small

import spatialfit
from spatialfit import plots

FIXTURES = Path(__file__).parent / "fixtures"


def predicted(*words):
    return pd.read_csv(io.StringIO(small.run("predict", *words).stdout))


def codes(frame):
    return [diagnostic["code"] for diagnostic in frame.attrs["diagnostics"]]


@pytest.fixture
def saved(project):
    (project / "lib.sfit").write_text(
        "form fade(d, s) = exp(-d / s); const reach = 5;", encoding="utf-8"
    )
    text = small.TEXT.replace("exp(-distance / scale)", "fade(distance, scale)")
    (project / "model.sfit").write_text(
        text.replace("within 20", "within reach") + 'import "lib.sfit";', encoding="utf-8"
    )
    small.run("fit", "model.sfit", "--set", "reach=20", "--out", "out", "--no-figures")
    for name in ("model.sfit", "lib.sfit"):
        (project / name).unlink()
    return project / "out"


def test_out_holds_the_result_and_its_tables(saved):
    result, fitted = (
        json.loads((saved / "fit.json").read_text(encoding="utf-8")),
        pd.read_csv(saved / "fitted.csv"),
    )
    assert (fitted.residual**2).sum() == pytest.approx(result["objective"]) == small.optimum()
    assert list(fitted.measured) == list(fitted.value) == list(small.plots().value)
    estimates = pd.read_csv(saved / "estimates.csv", dtype={"level": str}).set_index(
        ["estimate", "level"]
    )
    assert estimates.value["b", "2"] == pytest.approx(result["estimates"]["b"]["2"], rel=1e-15)


def test_predicting_at_the_fitted_points_reproduces_them_after_a_move(saved, tmp_path_factory):
    moved = shutil.copytree(saved.parent, tmp_path_factory.mktemp("x") / "moved")
    (saved.parent / "trees.csv").unlink()
    assert list(predicted(moved / "out" / "fit.json").predicted) == list(
        pd.read_csv(saved / "fitted.csv").fitted
    )


def test_new_points_need_no_response(saved):
    small.plots()[["x", "y"]][10:13].to_csv("new.csv", index=False)
    expected = pd.read_csv(saved / "fitted.csv").fitted[10:13]
    assert list(predicted(saved, "--points", "new.csv").predicted) == pytest.approx(list(expected))


def test_an_unseen_level_and_changed_data_are_reported(saved):
    small.edit("trees.csv", "15.293,1", "15.3,1")
    assert "trees.csv has changed" in small.run("predict", saved).stderr
    assert codes(spatialfit.load_fit(saved).predict()) == ["data-changed"]
    small.edit("trees.csv", "15.3,1", "15.3,9")
    message = small.run("predict", saved, code=2).stderr
    assert "b[9], scale[9]" in message
    assert "trees.csv, row 2" in message


def test_rows_and_cells_with_no_prediction_are_reported():
    fit = small.fit(small.TEXT.replace('"plots.csv"', '"plots.csv" where plots.x > 0'))
    assert "rows-not-predicted" in codes(fit.predict(plots={"x": [-5, 5], "y": [5, 5]}))
    fit = small.fit(small.TEXT.replace("base +", "base * log(plots.x) +"))
    assert "cells-not-finite" in codes(fit.predict(grid=10, extent=[-10, 0, 10, 10]))


def test_a_prediction_keeps_its_diagnostics_in_a_parquet_file(saved):
    pytest.importorskip("pyarrow")
    small.edit("trees.csv", "15.293,1", "15.3,1")
    spatialfit.load_fit(saved).predict().to_parquet("predicted.parquet")
    assert codes(pd.read_parquet("predicted.parquet")) == ["data-changed"]


def test_a_grid_as_csv_and_as_geotiff(project):
    for name, frame in (("trees", small.trees()), ("plots", small.plots())):
        points = gpd.points_from_xy(frame.x + 5e5, frame.y + 5.2e6)
        gpd.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=points, crs=32610).to_file(
            f"{name}.gpkg"
        )
    small.run(
        "fit",
        "model.sfit",
        "--data",
        "trees=trees.gpkg",
        "--data",
        "plots=plots.gpkg",
        "--out",
        "out",
        "--no-figures",
    )
    grid = ("out", "--grid", 10, "--extent", 5e5, 5.2e6, 5e5 + 100, 5.2e6 + 50)
    cells = predicted(*grid)
    direct = small.fit().predict(plots={"x": cells.x - 5e5, "y": cells.y - 5.2e6})
    assert list(cells.predicted) == pytest.approx(list(direct.predicted))
    small.run("predict", *grid, "-o", "map.tif")
    with rasterio.open("map.tif") as tiff:
        assert (tiff.shape, tiff.crs.to_epsg()) == ((5, 10), 32610)
        assert [x[0] for x in tiff.sample(zip(cells.x, cells.y))] == pytest.approx(
            list(cells.predicted)
        )


def test_a_grid_needs_its_covariates():
    fit = small.fit(small.TEXT.replace("base +", "base * plots.weight +"))
    with pytest.raises(spatialfit.UsageError, match="--at weight=VALUE"):
        fit.predict(grid=20)
    low, high = (fit.predict(grid=20, at={"weight": w}).predicted for w in (1, 2))
    assert np.allclose(high - low, fit.estimates["base"])


def test_a_fit_saved_in_format_1_still_opens():
    saved = spatialfit.load_fit(FIXTURES / "format1")
    frame = saved.predict()
    assert list(frame.predicted) == pytest.approx(
        list(pd.read_csv(FIXTURES / "format1" / "fitted.csv").fitted)
    )
    assert frame.attrs["warnings"] == []  # so its checksums still mean the same


def test_a_name_map_of_format_1_still_decodes():
    fit = spatialfit.decode(FIXTURES / "format1" / "fit.lp", FIXTURES / "format1" / "fit.sol")
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(small.optimum()))


@pytest.mark.parametrize(
    ("text", "words"), [("[", "not a saved fit"), ("{}", "lacks"), ('{"format": 2}', "Upgrade")]
)
def test_a_damaged_or_later_fit_is_refused(tmp_path, text, words):
    (tmp_path / "fit.json").write_text(text, encoding="utf-8")
    assert words in small.run("predict", tmp_path, code=2).stderr


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_offline_and_labels_stay_text(project):
    labels = {1: "<script>alert($x_$)</script>", 2: "=cmd|' /C calc'!A0"}
    small.trees().assign(type=lambda t: t.type.map(labels)).to_csv("trees.csv", index=False)
    small.run("fit", "model.sfit", "--report", "report.html", "--bootstrap", 10, "--out", "out")
    page = Page((project / "report.html").read_text(encoding="utf-8"))
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs or "href" in attrs]
    shown = {attrs["id"] for tag, attrs in page.tags if tag == "figure"}
    assert shown == {path.stem for path in (project / "out").glob("*.png")} >= {"map", "profiles"}
    assert all(source.startswith("data:image/png") for source in sources)
    for words in ("Proven best fit", "95% interval", "10 bootstrap", labels[1], "fit plots.value"):
        assert words in page.text
    notebook = Page(spatialfit.load("model.sfit").fit()._repr_html_())
    assert labels[1] in notebook.text
    assert "script" not in [tag for tag, _ in page.tags + notebook.tags]
    for name in ("estimates.csv", "curves.csv"):
        assert "'" + labels[2] in set(pd.read_csv(project / "out" / name).level)


def test_figures_in_the_api():
    fit = small.fit()
    for draw in (plots.influence, plots.agreement, plots.residual_map, plots.surface):
        assert isinstance(draw(fit), Figure)
    assert plots.profiles(fit) is None
    flat = spatialfit.loads("points p; estimate a; fit p.y = a;").fit(p={"y": [1, 2]})
    assert [draw(flat) for draw in (plots.influence, plots.residual_map, plots.surface)] == [
        None
    ] * 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"b": 4.1}, "'b' should have a value for each level"),
        ({"b": {"1": {"x": 1}, "2": 1}}, "'b.1' should be a number"),
        ({"base": "1.7"}, "'base' should be a number"),
        ({"base": True}, "'base' should be a number"),
        ({"base": float("nan")}, "'base' should be a number"),
        ({"bass": 1}, "no estimate 'bass'"),
        ({"b": {"1": 4.1}}, "no value for b[2]"),
    ],
)
def test_estimates_of_the_wrong_shape_are_refused(saved, change, words):
    document = json.loads((saved / "fit.json").read_text(encoding="utf-8"))
    document["estimates"] |= change
    (saved / "fit.json").write_text(json.dumps(document), encoding="utf-8")
    assert words in small.run("predict", saved, code=2).stderr
