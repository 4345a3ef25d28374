"""Intervals around predictions, against formulas that are written out here."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import small
from support.effects import HEAD, SCALE, SUM, TreeSurvey

import spatialfit
from spatialfit.api.fit import result_of


@pytest.mark.parametrize("kind", ["confidence", "prediction"])
def test_a_saved_fit_includes_the_uncertainty_of_its_scale(kind, tmp_path):
    survey = TreeSurvey()
    fit = survey.fit(f"{SCALE} fit plots.v = a + {SUM};", survey.noise + 2 * survey.crowding(4))
    _, b, s = fit.estimates.values()
    by_scale = b * (survey.crowding(s + 1e-6) - survey.crowding(s)) / 1e-6
    jacobian = np.column_stack([np.ones(60), survey.crowding(s), by_scale])
    covariance = np.linalg.inv(jacobian.T @ jacobian) * fit.objective / 57
    assert fit.covariance["names"] == ["a", "b", "s"]
    assert np.array(fit.covariance["matrix"]) == pytest.approx(covariance, rel=1e-4)
    variance = np.diag(jacobian @ covariance @ jacobian.T)
    variance = variance + (kind == "prediction") * fit.objective / 57
    fit.save(tmp_path, figures=False)
    tables = {"trees": survey.trees, "plots": survey.plots}
    found = spatialfit.load_fit(tmp_path).predict(tables, interval=kind, level=0.9)
    margin = stats.t.ppf(0.95, 57) * np.sqrt(variance)
    assert (found.upper - found.predicted).to_numpy() == pytest.approx(margin, rel=1e-3)


def test_counts_have_limits_on_the_log_scale_and_a_band():
    survey = TreeSurvey()
    column = survey.crowding(5)
    text = f"const s = 5; {HEAD} fit plots.v = exp(a + {SUM}); minimize poisson;"
    fit = survey.fit(text, survey.rng.poisson(np.exp(1 + 0.4 * column)))
    x, mean = np.column_stack([np.ones(60), column]), fit.fitted.fitted.to_numpy()
    errors = np.sqrt(np.diag(x @ np.linalg.inv(x.T * mean @ x) @ x.T))
    upper = mean * np.exp(1.95996 * errors)
    assert fit.predict(interval="confidence").upper.to_numpy() == pytest.approx(upper, rel=1e-4)
    assert result_of(fit).response_curves[0].upper[-1] == pytest.approx(upper.max(), rel=1e-3)
    responses = fit.predict(interval="prediction").upper
    assert 0 <= np.mean(responses - stats.poisson.ppf(0.975, mean)) < 1


def test_crossed_factors_and_new_random_levels():
    survey = TreeSurvey()
    points = pd.DataFrame({"f": np.arange(60) % 3, "g": np.arange(60) // 10})
    points["v"] = survey.noise + 3 * survey.rng.normal(size=6)[points.g]
    text = "points p; estimate a per p.f; estimate u per p.g{}; fit p.v = a + u;"
    fit = spatialfit.loads(text.format("")).fit(p=points)
    x = pd.get_dummies(points[["f", "g"]].astype(str)).to_numpy(float)
    margin = stats.t.ppf(0.975, 52) * np.sqrt(np.diag(x @ np.linalg.pinv(x)) * fit.objective / 52)
    found = fit.predict(interval="confidence")
    assert (found.upper - found.predicted).to_numpy() == pytest.approx(margin, rel=1e-4)

    fit = spatialfit.loads(text.format(" random")).fit(p=points)
    found = fit.predict(p=pd.DataFrame({"f": [0, 0], "g": [0, 99]}), interval="prediction")
    known, new = found.upper - found.predicted
    assert known < 3.5 < 2 * fit.random["u"] < new


def test_a_radius_widens_the_interval_once_it_has_a_profile():
    survey = TreeSurvey()
    text = HEAD + "estimate r in [2, 20] step 0.5; fit plots.v = a + sum(trees within r: b);"
    fit = survey.fit(text, survey.noise + 0.3 * (survey.distances <= 8).sum(axis=1))
    held, free = (x.predict(interval="confidence") for x in (fit, fit.with_uncertainty(jobs=1)))
    assert "take r as known" in held.attrs["warnings"][-1]
    assert "as known" not in " ".join(free.attrs["warnings"])
    assert (free.upper - free.lower).mean() > 1.1 * (held.upper - held.lower).mean()


def test_a_convolved_map_has_the_limits_of_its_cells_as_points(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    survey = TreeSurvey()
    cover = survey.rng.random((10, 10))
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 100)}
    with rasterio.open(tmp_path / "c.tif", "w", "GTiff", 10, 10, 1, dtype="float64", **place) as f:
        f.write(cover, 1)
    text = """objects land from "c.tif"; points p; estimate a; estimate b; estimate s in [3, 30];
        fit p.v = a + b * mean(land within 45: land.value weighted by exp(-distance / s));"""
    model, points = spatialfit.loads(text, folder=tmp_path), survey.plots.eval("x = x + 5e5")
    with pytest.warns(UserWarning, match="names no reference system|runs off the edge"):
        tables = model.simulate({"a": 0, "b": 9, "s": 8}, p=points, noise="gaussian:0.1")
    fit = model.fit(tables, options={"effort": 0})
    fit.save(tmp_path / "fit", figures=False)
    flags = "--grid", "land", "--interval", "confidence", "-o", tmp_path / "map.tif"
    small.run("predict", tmp_path / "fit", *flags)
    cells = fit.predict(grid="land")[["x", "y"]]
    expected = fit.predict(p=cells, interval="confidence")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("predicted", "lower", "upper")
        margin = (file.read(3) - file.read(1)).ravel()
    assert margin == pytest.approx((expected.upper - expected.predicted).to_numpy(), rel=1e-2)


def test_a_fit_that_was_saved_without_a_covariance_says_so(tmp_path):
    shutil.copytree(small.ROOT / "tests/storage/fixtures/format1", tmp_path / "old")
    assert "covariance" not in json.loads((tmp_path / "old/fit.json").read_text(encoding="utf-8"))
    result = small.run("predict", tmp_path / "old", "--interval", "confidence", code=2)
    assert "has no covariance" in result.stderr
