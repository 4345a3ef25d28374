"""Vector layers in the formats that people are sent, and their reference systems."""

import re
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from rasterio import Affine
from support.landscapes import PairedModel, write_raster

from spatialfit.errors import DataError, ModelError

X, Y = 500_000, 5_000_000
PONDS = gpd.GeoDataFrame(
    {"kind": ["forêt", "pré"]},
    geometry=[shapely.box(X, Y, X + 30, Y + 20), shapely.box(X + 50, Y, X + 60, Y + 10)],
    crs=32631,
)
AREA = 'integral(land within 500 where land.kind == "forêt": 1)'


def sites(xy=((X, Y),), crs=32631):
    return gpd.GeoDataFrame(geometry=shapely.points(xy), crs=crs)


def zipped(folder, name, pattern):
    with zipfile.ZipFile(folder / name, "w") as archive:
        for file in folder.glob(pattern):
            archive.write(file, f"download/{file.relative_to(folder)}")
            archive.writestr(f"__MACOSX/download/._{file.name}", "")
    return folder / name


@pytest.mark.parametrize(
    "suffix", ["shp", "gpkg", "gdb", "kml", "gml", "geojson", "fgb", "geojsonl"]
)
def test_formats_also_zipped_and_in_an_odd_folder(tmp_path, suffix):
    (folder := tmp_path / "plain").mkdir()
    layer = PONDS.to_crs(4326 if suffix in ("kml", "geojsonl") else 32631)
    layer.to_file(folder / f"a.{suffix}", driver="KML" if suffix == "kml" else None)
    folder = folder.rename(tmp_path / "maps! 50% (é);#1")
    paths = [folder / f"a.{suffix}"]
    if suffix != "geojsonl":
        pattern = "a.gdb/*" if suffix == "gdb" else "a.*"
        paths.append(zipped(folder, "b.kmz" if suffix == "kml" else "b.zip", pattern))
    for path in paths:
        assert PairedModel(AREA, path, sites())() == pytest.approx([600], rel=1e-3)


def test_an_archive_of_several_layers_asks_which(tmp_path):
    PONDS.to_file(tmp_path / "a.shp")
    PONDS[1:].to_file(tmp_path / "b.shp")
    path = zipped(tmp_path, "c.zip", "[ab].*")
    with pytest.raises(DataError, match="several layers"):
        PairedModel("sum(land: 1)", path, sites())
    assert PairedModel("sum(land: 1)", f"{path}#b", sites())() == [1]


def test_gpx_gives_the_layer_that_is_filled(tmp_path):
    track = shapely.MultiLineString([[(X, Y), (X + 40, Y + 30)]])
    for layer, shape, body, value in (
        ("tracks", track, "integral(land: 1)", 50),
        ("waypoints", shapely.Point(X + 3, Y + 4), "sum(land: distance)", 5),
    ):
        frame = gpd.GeoDataFrame(geometry=[shape], crs=32631).to_crs(4326)
        frame.to_file(tmp_path / f"{layer}.gpx", layer=layer)
        assert PairedModel(body, tmp_path / f"{layer}.gpx", sites())() == pytest.approx(
            [value], 1e-4
        )


def test_shapes_in_a_column(tmp_path):
    degrees = PONDS.to_crs(4326).geometry.to_wkt(rounding_precision=-1)
    for shapes in (
        PONDS.geometry.to_wkt(),
        "SRID=4326;" + degrees,
        PONDS.geometry.to_wkb(hex=True),
    ):
        pd.DataFrame({"geom": shapes, "kind": PONDS.kind}).to_csv(tmp_path / "a.csv", index=False)
        assert PairedModel(AREA, tmp_path / "a.csv", sites())() == pytest.approx([600])
    frame = pd.DataFrame({"wkt": PONDS.geometry.to_wkt(), "kind": PONDS.kind})
    assert (
        "shapes-not-used" in PairedModel("sum(land: 1)", frame.assign(x=X, y=Y), sites()).warnings
    )
    with pytest.raises(DataError, match="index 1: 'wkt' is no valid shape"):
        PairedModel(AREA, frame.assign(wkt=[frame.wkt[0], frame.wkt[1][:30]]), sites())


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("language", [0, 87])
def test_a_shapefile_with_no_code_page(tmp_path, encoding, language):
    PONDS.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    table = bytearray((tmp_path / "a.dbf").read_bytes())
    table[29] = language
    (tmp_path / "a.dbf").write_bytes(table)
    model = PairedModel(AREA, tmp_path / "a.shp", sites())
    assert model() == pytest.approx([600])
    assert ("encoding-guessed" in model.warnings) == (encoding != "utf-8")


def test_single_precision_columns(tmp_path):
    layer = sites([(X, Y)] * 3).assign(v=np.float32([0.3, 0.7, 0.9]))
    layer.to_file(tmp_path / "a.gpkg")
    layer.to_parquet(tmp_path / "a.parquet")
    nullable = [layer.astype({"v": kind}) for kind in ("Float32", "float32[pyarrow]")]
    for source in (layer, *nullable, tmp_path / "a.gpkg", tmp_path / "a.parquet"):
        body = "sum(land: (land.v >= 0.7) + 10 * (land.v == 0.3))"
        assert PairedModel(body, source, sites())() == [12]


def test_lines_that_count_twice():
    a, b, c = (X, Y), (X + 10, Y), (X + 10, Y + 10)
    for lines, codes in (
        ([[a, b, c], [c, b, a]], {"duplicate-objects"}),
        ([[a, b, c], [b, a]], {"overlapping-lines"}),
        ([[a, b, c], [a, c]], set()),
    ):
        layer = gpd.GeoDataFrame(geometry=list(map(shapely.LineString, lines)), crs=32631)
        assert PairedModel("integral(land: 1)", layer, sites()).warnings.keys() == codes


def test_degrees_with_no_system(tmp_path):
    shapes = PONDS.to_crs(4326).set_crs(None, allow_override=True)
    grid = write_raster(tmp_path / "a.tif", np.ones((9, 9)), Affine(1, 0, 0, 0, -1, 50))
    site = {"x": [3.0], "y": [45.153]}
    for land in (shapes, grid):
        assert (
            "degrees-as-plane" in PairedModel("integral(land within 500: 1)", land, site).warnings
        )
    named = ('with crs = "EPSG:4326"',) * 2
    assert PairedModel(AREA, shapes, site, clauses=named)() == pytest.approx([600], rel=1e-3)


def test_shear_counts_as_distortion():
    # Here a step east or north is true within 1%, and a diagonal one is not.
    modis = "+proj=sinu +R=6371007.181"
    ends = pyproj.Geod(ellps="WGS84").fwd([10] * 8, [45] * 8, np.arange(8) * 45, [1000] * 8)
    ring = sites(np.column_stack(ends[:2]), 4326).to_crs(modis)
    model = PairedModel("sum(land: distance)", sites([(10, 45)], 4326).to_crs(modis), ring)
    assert model() == pytest.approx([1000] * 8)
    assert "by 6%" in model.warnings["distorted-projection"]


def test_a_table_in_a_projection_that_distorts(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 5070, always_xy=True).transform(-94, 48.9)
    transform = Affine(30, 0, x - 900, 0, -30, y + 900)
    path = write_raster(tmp_path / "a.tif", np.ones((60, 60)), transform, crs="EPSG:5070")
    body = "integral(land within 800: distance)"
    expected = PairedModel(body, path, sites([(-94, 48.9)], 4326))()
    model = PairedModel(body, path, {"x": [x], "y": [y]})
    assert model() == pytest.approx(expected, rel=1e-6)
    assert model.warnings.keys() == {"assumed-reference-system", "distorted-projection"}
    assert PairedModel("sum(land: 1)", {"x": [x], "y": [y]}, sites([(x, y)], 5070))() == [1]


def test_with_crs(tmp_path):
    x, y = pyproj.Transformer.from_crs(32631, 3035, always_xy=True).transform(X - 40, Y)
    site, near = {"x": [x], "y": [y]}, "sum(land nearest 1: distance)"
    for code in ('"EPSG:3035"', "3035"):
        model = PairedModel(near, PONDS, site, clauses=("", f"with crs = {code}"))
        assert model() == pytest.approx([40], rel=2e-3)
    model = PairedModel(near, PONDS, sites([(X - 40, Y)]), clauses=('with crs = "EPSG:3035"', ""))
    assert (model(), list(model.warnings)) == ([40], ["crs-not-used"])
    for wrong in ("EPSG:99", "utm"):
        with pytest.raises(ModelError, match="unknown reference system"):
            PairedModel(near, PONDS, site, clauses=("", f'with crs = "{wrong}"'))
    with pytest.raises(DataError, match="'lonlat' is in degrees"):
        PairedModel(near, PONDS, site, clauses=("", 'at lonlat(x, y) with crs = "EPSG:3035"'))


@pytest.mark.parametrize(
    ("crs", "code", "words"),
    [
        (4326, "reprojected", "no loss of accuracy"),
        (23031, "reprojected", "accuracy of [0-9.]+ m"),
        ("+proj=utm +zone=31 +ellps=intl", "ballpark-transformation", "100 m"),
    ],
)
def test_the_accuracy_of_a_transformation_is_reported(crs, code, words):
    warnings = PairedModel("sum(land: 1)", PONDS.to_crs(crs), sites()).warnings
    assert re.search(words, warnings[code])
