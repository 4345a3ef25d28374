"""A map for each survey year, against the same means over each year's map alone."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from rasterio import Affine
from support.landscapes import NORTH_UP, PairedModel, centres, write_raster

import spatialfit

RNG = np.random.default_rng(24)
MAPS = {2019: RNG.random((80, 90)), 2020: RNG.random((80, 90))}
MAPS[2019][30:36, 40:50] = MAPS[2020][40:44, 35:55] = np.nan
POINTS = {"x": RNG.uniform(350, 550, 8), "y": RNG.uniform(350, 450, 8), "year": [2020, 2019] * 4}
MEAN = "mean(land within 150: land.value weighted by gaussian(distance, 60))"
BY_YEAR = ("by year", "")


def expected(maps=MAPS, transforms=(), points=POINTS):
    means = []
    for x, y, year in zip(points["x"], points["y"], points["year"]):
        values = maps[year].ravel()
        cx, cy = centres(maps[year].shape, dict(transforms).get(year, NORTH_UP))
        d = np.hypot(cx - x, cy - y)
        used = (d <= 150) & ~np.isnan(values)
        means.append(np.average(values[used], weights=np.exp(-0.5 * (d[used] / 60) ** 2)))
    return pytest.approx(means, rel=1e-9)


def write_years(folder, maps=MAPS):
    for year, values in maps.items():
        write_raster(folder / f"cover_{year}.tif", values)
    return folder / "cover_{year}.tif"


def write_legend(path, names):
    categories = "".join(f"<Category>{name}</Category>" for name in names)
    band = f'<PAMRasterBand band="1"><CategoryNames>{categories}</CategoryNames></PAMRasterBand>'
    path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>", "utf-8")


def test_files_may_have_different_grids_and_strays_beside_them(tmp_path):
    pattern, finer = write_years(tmp_path), Affine(8, 0, 101, 0, -8, 703)
    write_raster(tmp_path / "cover_2020.tif", MAPS[2020], finer)
    (tmp_path / "cover_old.tif").write_bytes(b"")
    model = PairedModel(MEAN, pattern, POINTS, clauses=BY_YEAR)
    assert model() == expected(transforms={2020: finer})
    assert model.dataset.plot_columns == ()
    assert all(pairs.rule is not None for pairs in model.dataset.pairs.values())
    assert len(pickle.loads(pickle.dumps(model.dataset)).points) == 8


@pytest.mark.parametrize("names", [("2019", "2020"), ("lc_2019", "X2020"), ("2019-07-01", "2020")])
def test_a_band_is_found_by_its_name(tmp_path, names):
    path = write_raster(tmp_path / "a.tif", list(MAPS.values()), tags={"descriptions": names})
    assert PairedModel(MEAN, path, POINTS, clauses=BY_YEAR)() == expected()


@pytest.mark.parametrize(
    ("names", "words"),
    [(("2019", "2021"), "no bands for year 2020"), (("2019-01-01", "2019-02-01"), "2 bands for")],
)
def test_a_year_needs_exactly_one_band(tmp_path, names, words):
    path = write_raster(tmp_path / "a.tif", list(MAPS.values()), tags={"descriptions": names})
    with pytest.raises(spatialfit.DataError, match=words):
        PairedModel(MEAN, path, POINTS | {"year": [2019, 2020] * 4}, clauses=BY_YEAR)


def test_each_year_has_its_own_squares(tmp_path):
    pattern = write_years(tmp_path, {year: np.full((80, 90), year / 1.0) for year in MAPS})
    clauses = ('by year with cells = "area"', "")
    model = PairedModel("integral(land within 25: land.value)", pattern, POINTS, clauses=clauses)
    assert model() == pytest.approx(np.pi * 25**2 * np.array(POINTS["year"]))


def test_a_year_with_no_file_is_refused(tmp_path):
    with pytest.raises(spatialfit.DataError, match="no file for year 2021"):
        PairedModel(MEAN, write_years(tmp_path), POINTS | {"year": [2021] * 8}, clauses=BY_YEAR)


def test_bands_go_by_name_in_each_file(tmp_path):
    other = np.zeros((80, 90))
    write_raster(tmp_path / "2019.tif", [MAPS[2019], other], tags={"descriptions": ("a", "b")})
    write_raster(tmp_path / "2020.tif", [other, MAPS[2020]], tags={"descriptions": ("b", "a")})
    right = MEAN.replace("land.value", "land.a")
    assert PairedModel(right, tmp_path / "{year}.tif", POINTS, clauses=BY_YEAR)() == expected()


def test_legends_are_joined_and_must_agree(tmp_path):
    codes = {2019: np.ones((80, 90), "uint8"), 2020: np.full((80, 90), 2, "uint8")}
    pattern, right = write_years(tmp_path, codes), 'mean(land within 150: land.value == "town")'
    write_legend(tmp_path / "cover_2019.tif", ["water", "wood"])
    write_legend(tmp_path / "cover_2020.tif", ["water", "wood", "town"])
    assert PairedModel(right, pattern, POINTS, clauses=BY_YEAR)() == pytest.approx([1, 0] * 4)
    write_legend(tmp_path / "cover_2020.tif", ["water", "town", "wood"])
    with pytest.raises(spatialfit.DataError, match="code 1 is 'wood'"):
        PairedModel(right, pattern, POINTS, clauses=BY_YEAR)


def test_undeclared_nodata_is_noticed_in_any_year(tmp_path):
    pattern = write_years(tmp_path, MAPS | {2020: np.nan_to_num(MAPS[2020], nan=-9999)})
    warnings = PairedModel(MEAN, pattern, POINTS, clauses=BY_YEAR).warnings
    assert "cover_2020.tif" in warnings["possible-missing-code"]


def test_polygons_may_have_a_file_for_each_year(tmp_path):
    for year, side in ((2019, 10), (2020, 20)):
        layer = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, side, side)], crs=32631)
        layer.to_file(tmp_path / f"wood{year}.fgb")
    right = "integral(land within 2000: 1)"
    model = PairedModel(right, tmp_path / "wood{year}.fgb", POINTS, clauses=BY_YEAR)
    assert model() == pytest.approx([400, 100] * 4)


@pytest.mark.parametrize("years", [[2020, 2019] * 4, [2019] * 8])
def test_an_if_that_picks_a_band_keeps_the_other_bands_gaps(tmp_path, years):
    path, points = write_raster(tmp_path / "a.tif", list(MAPS.values())), POINTS | {"year": years}
    right = MEAN.replace("land.value", "1 * (if p.year == 2019 then land.band1 else land.band2)")
    model = PairedModel(right, path, points)
    assert model() == expected(points=points)
    assert not model.warnings


def test_a_saved_fit_finds_its_series_again(tmp_path):
    write_years(tmp_path)
    pd.DataFrame(POINTS | {"n": expected().expected}).to_csv(tmp_path / "p.csv")
    text = 'objects land from "cover_{year}.tif" by year; points p from "p.csv"; estimate b;'
    (tmp_path / "m.sfit").write_text(f"{text} fit p.n = b * {MEAN};", "utf-8")
    spatialfit.load(tmp_path / "m.sfit").fit().save(tmp_path / "fit")
    saved = spatialfit.load_fit(tmp_path / "fit")
    assert list(saved.predict()["predicted"]) == expected()
    assert not saved.predict().attrs["warnings"]
    one_map = saved.predict(land=tmp_path / "cover_2019.tif")
    assert list(one_map["predicted"]) == expected(points=POINTS | {"year": [2019] * 8})
    on_map = saved.predict(grid="land", extent=(400, 400, 420, 420), at={"year": 2020})
    assert list(on_map["predicted"]) == expected(points=on_map.assign(year=2020))
