"""What a raster's cells mean: NoData, precision, bands, classes, and NetCDF's conventions."""

import shutil

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio.shutil
from scipy.io import netcdf_file
from support.landscapes import PairedModel, write_raster

import spatialfit
from spatialfit.data.precision import as_decimals
from spatialfit.data.readers.netcdf import band_name
from spatialfit.data.readers.raster_layout import read_raster
from spatialfit.data.readers.request import Request
from spatialfit.errors import DataError

SITE = {"x": [20.0], "y": [780.0]}
CODES = np.array([[1, 2, 2, 5], [1, 2, 5, 5], [1, 2, 5, 5], [2, 5, 5, 5]], dtype="uint8")
NAMES = ["", "water", "forêt", "", "", "crop"]


def mean(path, body="land.value", clause="", site=SITE):
    return PairedModel(f"mean(land within 100: {body})", path, site, clauses=(clause, ""))


@pytest.mark.parametrize(
    ("dtype", "stored", "written"),
    [
        ("float32", np.finfo("float32").min, "-3.40282e+38"),
        ("float32", np.finfo("float32").min, "-3.4e38"),
        ("float32", 1e20, "1e20"),
        ("float32", -9999.9, "-9999.9"),
        ("float64", np.finfo("float64").min, "-1.79769e+308"),
        ("int16", -32768, "-32768"),
        ("int16", 9999, "9999"),
        ("uint16", 65535, "65535"),
        ("uint8", 255, "255"),
        ("int32", -(2**31), "-2.14748e+09"),
    ],
)
def test_undeclared_no_data(tmp_path, dtype, stored, written):
    cells = np.arange(16).reshape(4, 4).astype(dtype)
    cells[3, 3] = stored
    path = write_raster(tmp_path / "a.tif", cells)
    advised = mean(path, "land.value > 3").warnings["possible-missing-code"].partition("add: ")[2]
    for clause in (
        advised,
        f'with missing = "{written}"',
        "where land.value >= 0 and land.value < 99",
    ):
        model = mean(path, clause=clause)
        assert model() == pytest.approx([7])
        assert "possible-missing-code" not in model.warnings


def test_the_top_of_a_full_range_is_data(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.arange(0, 256, 17, dtype="uint8").reshape(4, 4))
    assert "possible-missing-code" not in mean(path).warnings


def test_single_precision_becomes_the_decimal_that_numpy_prints():
    rng = np.random.default_rng(0)
    decimals = [float(f"{x:.{1 + i % 6}g}") for i, x in enumerate(rng.lognormal(0, 6, 3000))]
    assert as_decimals(np.float32(decimals)).tolist() == decimals
    any_number = rng.normal(size=3000).astype("float32")
    assert (as_decimals(any_number).astype("float32") == any_number).all()


@pytest.mark.parametrize("scale", [None, 0.1, float(np.float32(0.1))])
def test_cells_compare_as_they_are_displayed(tmp_path, scale):
    tenths = np.arange(16).reshape(4, 4)
    cells = tenths.astype("int16") if scale else (tenths / 10).astype("float32")
    path = write_raster(tmp_path / "a.tif", cells, tags={"scales": [scale or 1]})
    for test, count in {">= 0.7": 9, "== 0.3": 1, "<= 0.3": 4, "> 1.2": 3, "!= 0.7": 15}.items():
        assert mean(path, f"land.value {test}")() == pytest.approx([count / 16])


def test_layer_chooses_a_band(tmp_path):
    bands = np.array([CODES, 2 * CODES, 3 * CODES])
    path = write_raster(tmp_path / "a.tif", bands, tags={"descriptions": ("dem", "Cover", "dem")})
    for layer in ('"cover"', '"band2"', "2"):
        assert mean(path, clause=f"with layer = {layer}")() == pytest.approx([2 * CODES.mean()])
    assert mean(f"{path}#cover")() == pytest.approx([2 * CODES.mean()])
    with pytest.raises(DataError, match=r"(?s)has no layer 'cuver'.*Did you mean 'Cover'"):
        mean(path, clause='with layer = "cuver"')
    with pytest.raises(DataError, match="2 layers named 'dem'"):
        mean(path, clause='with layer = "dem"')


def name_classes(path, names=NAMES):
    listed = "".join(f"<Category>{name}</Category>" for name in names)
    path.with_name(f"{path.name}.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames>'
        "</PAMRasterBand></PAMDataset>",
        encoding="utf-8",
    )
    return path


@pytest.fixture
def named(tmp_path):
    return name_classes(write_raster(tmp_path / "a.tif", CODES))


def test_a_class_goes_by_its_name_or_its_code(named):
    for test in ('== "forêt"', "== 2", '== "2"', "== p.name", "== p.code"):
        model = mean(named, f"land.value {test}", site=SITE | {"name": ["forêt"], "code": [2]})
        assert model() == pytest.approx([5 / 16])
        assert model.warnings.keys() <= {"reach-off-map"}
    const = 'const w per land.value = {"forêt": 1, 5: 10, water: 100};'
    assert PairedModel("sum(land: w)", named, SITE, const)() == pytest.approx([385])
    assert "Did you mean 'crop'" in mean(named, 'land.value == "crops"').warnings["level-not-found"]
    assert "2 is forêt" in mean(named).warnings["class-codes-as-numbers"]


def test_classes_that_share_a_name_all_match_it(tmp_path):
    path = name_classes(write_raster(tmp_path / "a.tif", CODES), ["", "wood", "wood"])
    assert mean(path, 'land.value == "wood"')() == pytest.approx([8 / 16])
    assert mean(path, "land.value == 1")() == pytest.approx([3 / 16])


def test_levels_are_names_unless_the_model_or_a_saved_fit_has_codes(tmp_path):
    path = write_raster(tmp_path / "a.tif", CODES)
    sites = pd.DataFrame({"x": [5, 15, 35, 5], "y": [795, 795, 795, 765], "v": [3, 4, 6, 4]})
    sites.to_csv(tmp_path / "p.csv", index=False)
    text = (
        'objects land from "a.tif"; points p from "p.csv"; estimate b per land.value;'
        "fit p.v = sum(land within 1: b);"
    )
    spatialfit.loads(text, folder=tmp_path).fit().save(tmp_path / "codes")
    name_classes(path)
    result = spatialfit.loads(text, folder=tmp_path).fit()
    assert result.estimates["b"] == pytest.approx({"water": 3, "forêt": 4, "crop": 6})
    result.save(tmp_path / "names")
    for folder in ("codes", "names"):
        predicted = spatialfit.load_fit(tmp_path / folder).predict()
        assert predicted["predicted"].tolist() == pytest.approx([3, 4, 6, 4])
    bounded = spatialfit.loads(text + "subject to b[5] <= 5;", folder=tmp_path).fit()
    assert bounded.estimates["b"] == pytest.approx({"1": 3, "2": 4, "5": 5})


def test_the_columns_of_an_arcgis_table_are_columns(tmp_path):
    path = write_raster(tmp_path / "a.tif", CODES)
    table = {"Value": [5, 1, 2], "Count": [8, 3, 5], "Kind": ["dry", "wet", "dry"]}
    table |= {"Class_name": ["crop", "water", "forêt"], "Height": [1, 0, 20.5]}
    pyogrio.write_dataframe(pd.DataFrame(table), tmp_path / "a.tif.vat.dbf")
    (tmp_path / "a.tif.vat.cpg").unlink()
    bodies = {'land.value == "forêt"': 5, 'land.kind == "dry"': 13, "land.height": 110.5}
    for body, total in bodies.items():
        assert mean(path, body)() == pytest.approx([total / 16])
    with pytest.raises(DataError, match="is not a number"):
        mean(path, "land.kind")


def test_names_inside_an_imagine_file(tmp_path):
    source = write_raster(tmp_path / "a.tif", CODES)
    rows = "".join(f'<Row index="{i}"><F>1</F><F>{name}</F></Row>' for i, name in enumerate(NAMES))
    fields = "".join(
        f'<FieldDefn index="{i}"><Name>{name}</Name><Type>{kind}</Type><Usage>{kind or 1}</Usage>'
        "</FieldDefn>"
        for i, (name, kind) in enumerate([("Histogram", 0), ("Class_Names", 2)])
    )
    (tmp_path / "a.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable Row0Min="0" BinSize="1">'
        f"{fields}{rows}</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>",
        encoding="utf-8",
    )
    rasterio.shutil.copy(source, tmp_path / "b.img", driver="HFA")
    (tmp_path / "b.img.aux.xml").unlink(missing_ok=True)
    assert mean(tmp_path / "b.img", 'land.value == "crop"')() == pytest.approx([0.5])


def test_names_inside_a_grd_file(tmp_path):
    path = write_raster(tmp_path / "a.grd", CODES, driver="RRASTER")
    table = "categorical=TRUE\nratnames=ID:cover\nrattypes=integer:character\nratvalues=1:2:5:a:b:c"
    header = path.read_text(encoding="utf-8").replace("[data]", f"[data]\n{table}")
    path.write_text(header, encoding="utf-8")
    for column in ("value", "cover"):
        assert mean(path, f'land.{column} == "c"')() == pytest.approx([0.5])


@pytest.mark.parametrize("driver", ["AAIGrid", "GTiff"])
def test_a_grid_is_known_by_its_content(tmp_path, driver):
    (tmp_path / "maps!").mkdir()
    path = shutil.move(write_raster(tmp_path / "a", CODES, driver=driver), tmp_path / "maps!/a.txt")
    assert mean(path)() == pytest.approx([CODES.mean()])


def test_netcdf_in_degrees_with_times(tmp_path):
    axes = {"time": [0, 365], "lat": [44, 45, 46], "lon": [356, 357, 358]}
    units = {"time": "days since 2019-07-01", "lat": "degrees_north", "lon": "degrees_east"}
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", [name])[:] = values
            file.variables[name].units = units[name]
        for name, factor in (("tas", 1), ("pr", 10)):
            file.createVariable(name, "f", list(axes))[:] = factor * np.arange(18).reshape(2, 3, 3)
    raster = read_raster(tmp_path / "a.nc", Request("land", ["pr"])).raster
    assert raster.band_names == ("2019-07-01", "2020-06-30")
    assert [raster.bands_named(name) for name in ("2020", "2019-07", "20")] == [[2], [1], []]
    site = {"x": [-2.0], "y": [44.0]}
    for body, clause, value in (("pr", "", 20), ('"2020-06-30"', 'with layer = "tas"', 11)):
        clauses = (clause, "at lonlat(x, y)")
        model = PairedModel(
            f"sum(land within 1000: land.{body})", tmp_path / "a.nc", site, "", clauses
        )
        assert model() == pytest.approx([value])


@pytest.mark.parametrize(
    ("count", "units", "calendar", "name"),
    [
        (36, "hours since 2000-2-28 00:00:0.0", "standard", "2000-02-29 12:00:00"),
        (17067072, "hours since 1-1-1 00:00:0.0", "", "1948-01-01"),  # NCEP's first day
        (424, "days since 2000-01-01", "noleap", "2001-03-01"),
        (419, "days since 2000-01-01", "360_day", "2001-02-30"),
        (13.5, "months since 1960-01-01", "", "1961-02-01"),
        (2019, "year", "", "2019"),
    ],
)
def test_netcdf_times(count, units, calendar, name):
    assert (
        band_name({"t#units": units, "t#calendar": calendar}, {"NETCDF_DIM_t": str(count)}) == name
    )
