import gzip

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import shapely
from support import small

import spatialfit
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def r_table(frame, quote='"'):
    rows = [
        f"{quote}{i + 1}{quote} " + " ".join(map(str, row))
        for i, row in zip(frame.index, frame.values)
    ]
    return "\n".join([" ".join(f'"{name}"' for name in frame), *rows])


TEXTS = {
    "bom": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-le"),
    "code page": lambda f: csv(f.assign(note="érable à 5°")).encode("cp1252"),
    "old Mac": lambda f: csv(f, lineterminator="\r"),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "semicolons": lambda f: csv(f, sep=";", decimal=","),
    "semicolons and points": lambda f: csv(f, sep=";"),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "sep line": lambda f: "sep=;\n" + csv(f, sep=";", decimal=","),
    "aligned": lambda f: f.to_string(index=False),
    "savetxt": lambda f: "# " + csv(f, sep=" "),
    "title": lambda f: "Plot 7, survey of x and y\n,,\nCrew: 2\n\n" + csv(f),
    "empty rows": lambda f: csv(f).replace("\n", "\n\n,,,\n", 5) + "\n\n",
    "comments": lambda f: csv(f).replace("\n", "\n# checked\n", 3),
    "write.csv": lambda f: f.rename(index=lambda i: str(i + 1)).to_csv(quoting=2),
    "write.table": r_table,
    "write.table, sorted": lambda f: r_table(f.sort_values("y")),
    "write.table, sorted and unquoted": lambda f: r_table(f.sort_values("y"), ""),
    "write.table, with quotes": lambda f: r_table(f.assign(note=r'"a 5\" nail, \"bent\""')),
    "write.table, one quote": lambda f: r_table(f.assign(note=r'"5\" nail"')),
    "long note": lambda f: csv(f.assign(note="leaning, forked, old, 2, ivy, moss\nsee, too")),
    "note first": lambda f: csv(f.assign(n="a, b, c, d, e, f\ng")[["n", *f]]),
    "huge cell": lambda f: csv(f.assign(wkt=["1 2, " * 40_000] + [""] * (len(f) - 1))),
    "units": lambda f: csv(f).replace("\n", "\nm,[m],,kg/m²\n", 1),
    "two files joined": lambda f: csv(f[:20]) + csv(f[20:]),
    "spaces": lambda f: csv(f, quoting=1).replace(",", " , "),
    "header case": lambda f: csv(f.rename(columns=str.upper)),
    "trailing commas": lambda f: csv(f).replace("\n", ",\n"),
    "whole numbers as decimals": lambda f: csv(f.astype(float)),
    "typographic minus": lambda f: csv(f).replace("-", "−"),
    "junk columns": lambda f: csv(
        pd.concat([f, *[pd.Series(["a\nb", "1,5"], name="n")] * 2], axis=1)
    ),
}


def same_fit(**tables):
    fit = small.fit(**tables)
    assert (fit.objective, fit.points) == (pytest.approx(small.optimum()), 60)
    assert fit.estimates["scale"] == {"1": 7, "2": 3}
    return fit


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(tmp_path, form):
    for name, frame in (("trees", small.trees()), ("plots", small.plots())):
        saved = TEXTS[form](frame)
        (tmp_path / name).write_bytes(saved.encode() if isinstance(saved, str) else saved)
    assert same_fit(trees=tmp_path / "trees", plots=tmp_path / "plots").warnings == []


def layer(frame):
    return gpd.GeoDataFrame(
        frame.drop(columns=["x", "y"]),
        geometry=gpd.points_from_xy(frame.x + 5e5, frame.y + 5.2e6),
        crs=32610,
    )


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "geojson", "shp", "geo.parquet"])
def test_binary_and_gis_forms(tmp_path, suffix):
    paths = {name: tmp_path / f"{name}.{suffix}" for name in ("trees", "plots")}
    for frame, path in zip((small.trees(), small.plots()), paths.values()):
        if suffix == "xlsx":
            frame.to_excel(path, startrow=3, startcol=1)
        elif suffix.endswith("parquet"):
            (frame if suffix == "parquet" else layer(frame)).to_parquet(path)
        else:
            layer(frame).to_file(path)
    same_fit(**paths)


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_keeps_every_shape_and_null(tmp_path, encoding):
    ring = shapely.box(0, 0, 9, 9).difference(shapely.box(1, 1, 2, 2))
    for shapes in (
        [shapely.Point(1, 2), None, shapely.Point(3, 4)],
        [None, shapely.LineString([(0, 0), (1, 2), (5, 1)]), shapely.LineString([(7, 7), (8, 8)])],
        [ring, None, shapely.box(3, 3, 4, 5)],
        [shapely.MultiPolygon([ring, shapely.box(20, 3, 24, 5)]), None, None],
    ):
        frame = gpd.GeoDataFrame({"v": [1, 2, 3]}, geometry=shapes, crs=32610)
        frame.to_parquet(tmp_path / "a.parquet", geometry_encoding=encoding, row_group_size=2)
        sheet = read_sheet(tmp_path / "a.parquet", Request("t", ["v"]))
        assert sheet.geometry.tolist() == shapes
        assert pyproj.CRS(sheet.crs).to_epsg() == 32610


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb"])
def test_long_integer_labels_in_a_layer_with_nulls_stay_apart(tmp_path, suffix):
    tags = pd.array([2**53 + 1, None, 2**53], dtype="Int64")
    layer(small.trees()[:3].assign(tag=tags)).to_file(tmp_path / f"a.{suffix}")
    table = Table.whole("t", read_sheet(tmp_path / f"a.{suffix}", Request("t", ["tag"])))
    assert set(table.labels("tag").names) == {"9007199254740992", "9007199254740993"}
    assert table.missing("tag").sum() == 1


class Stop(BaseException):
    pass


@pytest.mark.parametrize("stop", [KeyboardInterrupt, Stop, TimeoutError, Exception])
def test_an_interruption_is_not_taken_for_a_damaged_workbook(tmp_path, monkeypatch, stop):
    small.trees().to_excel(tmp_path / "a.xlsx")

    class Interrupted:
        def __init__(self, value):
            raise stop

    def load(*arguments, **options):
        # As openpyxl converts an attribute: under a bare `except:` that raises a TypeError.
        if stop is Exception:
            raise stop
        openpyxl.descriptors.base._convert(Interrupted, 1)

    monkeypatch.setattr("spatialfit.data.readers.workbook.load_workbook", load)
    with pytest.raises(stop) as caught:
        read_sheet(tmp_path / "a.xlsx", Request("t", ["x"]))
    assert caught.type is stop


def test_frames():
    same_fit(trees=layer(small.trees()), plots=layer(small.plots()))
    same_fit(
        trees=small.trees().convert_dtypes().astype({"type": "category"}),
        plots=small.plots().astype(str),
    )
    same_fit(trees=small.trees().set_index("type"), plots=small.plots().to_dict("list"))
    with pytest.raises(spatialfit.UsageError, match="no table"):
        small.fit(trees=[1, 2])


def test_sheets_are_found_chosen_or_asked_for(project):
    with pd.ExcelWriter("book.xlsx") as book:
        small.trees().to_excel(book, sheet_name="Stems", index=False)
        small.plots()[:9].to_excel(book, sheet_name="2019", index=False)
        small.plots().to_excel(book, sheet_name="2024", index=False)
    with pytest.raises(spatialfit.DataError, match=r"several sheets.*2019, 2024"):
        small.fit(plots="book.xlsx")
    same_fit(trees="book.xlsx", plots="book.xlsx#2024")
    text = small.TEXT.replace('"plots.csv"', '"book.xlsx" with sheet = "2019"')
    assert spatialfit.loads(text).fit().points == 9


def test_labels_keep_their_identity(tmp_path):
    trees = small.trees().assign(type=lambda t: t.type.map({1: "007", 2: "7"}))
    trees.to_csv(tmp_path / "a.csv", index=False)
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "type"])
    for row, tree in enumerate(trees.itertuples(), 2):
        book.active.append([tree.x, tree.y, 7])
        book.active.cell(row, 3).number_format = "0" * len(tree.type)
    book.save(tmp_path / "a.xlsx")
    for name in ("a.csv", "a.xlsx"):
        assert small.fit(trees=tmp_path / name).estimates["scale"] == {"007": 7, "7": 3}
    cased = small.fit(trees=trees.assign(type=trees.type.map({"007": "Oak", "7": "oak"})))
    assert cased.diagnostics[0].code == "labels-differ-in-case"
    assert '"Oak" and "oak"' in cased.diagnostics[0].message


def test_a_guessed_encoding_is_warned_of_and_can_be_named(project):
    trees = small.trees().assign(type=lambda t: t.type.map({1: "modřín", 2: "dub"}))
    trees.to_csv("trees.csv", index=False, encoding="cp1250")
    warning = spatialfit.load("model.sfit").fit().diagnostics[0]
    assert warning.code == "encoding-guessed"
    assert "Windows-1252" in warning.message
    small.edit("model.sfit", '"trees.csv"', '"trees.csv" with encoding = "cp1250"')
    assert list(spatialfit.load("model.sfit").fit().estimates["b"]) == ["dub", "modřín"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_from_windows_and_word_processors(project, encoding):
    text = small.TEXT.replace('"trees.csv"', "“trees.csv”").replace("-10", "–10") + "# café"
    (project / "model.sfit").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert spatialfit.load("model.sfit").fit().objective == pytest.approx(small.optimum())


def read(tmp_path, text, settings=""):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8")
    model = spatialfit.loads(f'points p from "p.csv" {settings}; fit p.v = 0;', folder=tmp_path)
    return model.fit().fitted.measured.tolist()


@pytest.mark.parametrize(
    ("text", "settings", "numbers"),
    [
        ("v;w\n1,234;1\n2,500;1", "", [1.234, 2.5]),
        ("v;w\n1.234,5;1\n2.000;1", "", [1234.5, 2000]),
        ('v,w\n"1,234.5",1\n"2,000",1', "", [1234.5, 2000]),
        ('v,w\n"1,234",1\n7,1', 'with decimal = "."', [1234, 7]),
        ("v;w\n1 234,5;1\n-,5;1", "", [1234.5, -0.5]),
        ("v\n1,5\n2,25", "", [1.5, 2.25]),
        ("v,w\nTRUE,1\nFALSE,1", "", [1, 0]),
        ("v,w\n-9999,1\n3,1", 'with missing = "-9999"', [3]),
        ("v;w\n-9999,00;1\n3,5;1\n-9.999,0;1", 'with missing = "-9999"', [3.5]),
        ("v,w\n-9.999E+03,1\n3,1\n-99.90,1\nx,1", 'with missing = "-9999|-99,9|x"', [3]),
    ],
)
def test_numbers(tmp_path, text, settings, numbers):
    assert read(tmp_path, text, settings) == numbers


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('v,w\n"1,234",1\n7,1', r"(?s)row 2.*'1,234'.*thousands"),
        ("v;w\n1.234;2,5\n7;1,5", r"(?s)row 2.*'1.234'.*thousands"),
        ("v;w\n1,5;1\n2,5;1\n2.75;1", r"(?s)row 4.*mixes"),
        ("v,w\n1,1\n\n12 cm,1", r"p.csv, row 4, column 'v': '12 cm' is not a number"),
        ("v,w\n1_0,1", "'1_0' is not a number"),
        ("v,w\ninf,1", "'inf' is not a number"),
        ("v,w\n1,1\n1,5,1", "row 3: 3 cells under 2 headings"),
        ("v w u\n1 2 3\n1 3\n4 5 6", "row 3: 2 cells"),
        ('v,w\n1,"\n2,x\n3,"\n', "row 2: a quote takes in"),
        ('n,v,w\na,1,x\nb,2,"\nc,3,"\nd,4,y', "row 3: a quote takes in"),
        ("id v w\n2 1.5 2 3\n1 2.5 2 3", "row 2: 4 cells under 3"),
        ("v w\n12 1.5 2\n7 2.5 2", "row 2: 3 cells under 2"),
        ('v,w\n1,"a\n2,b\n', "quotes do not match"),
        ("v,v\n1,2", "2 columns named 'v'"),
        ("v,w\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_ambiguous_or_broken_text_is_refused(tmp_path, text, words):
    with pytest.raises(spatialfit.DataError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.gpkg", "a.xls", "a.csv", "a.rds"])
def test_damaged_files_are_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"\1" + np.random.default_rng(0).bytes(999))
    with pytest.raises(spatialfit.DataError, match=name):
        small.fit(trees=tmp_path / name)
