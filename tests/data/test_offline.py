"""No file that a model names can make it use the network. The server here is on loopback."""

import json
import os
import re
import subprocess
import sys
import zipfile

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from support.landscapes import PairedModel, write_raster

from spatialfit.data.offline import offline
from spatialfit.errors import DataError

SITE = {"x": [20.0], "y": [780.0]}
CELLS = np.arange(16, dtype="float32").reshape(4, 4)
# It runs in a process of its own, since GDAL may hold the interpreter's lock while it waits.
SERVER = """
import http.server, sys
class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        with open("requests", "a") as log:
            print(self.requestline, file=log)
server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_raster(folder / "tile.tif", CELLS)
    command = [sys.executable, "-c", SERVER]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}", folder / "requests"
        process.terminate()


@pytest.fixture
def server(served, monkeypatch):
    """The server's address, and a function that lists the requests of this test."""
    address, log = served
    log.write_text("", encoding="utf-8")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("SPATIALFIT_ALLOW_NETWORK", raising=False)
    return address, lambda: log.read_text(encoding="utf-8").splitlines()


def write(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def mosaic(source, relative=1):
    return (
        '<VRTDataset rasterXSize="4" rasterYSize="4"><GeoTransform>0,10,0,800,0,-10</GeoTransform>'
        '<VRTRasterBand dataType="Float32" band="1"><SimpleSource>'
        f'<SourceFilename relativeToVRT="{relative}">{source}</SourceFilename>'
        "<SourceBand>1</SourceBand></SimpleSource></VRTRasterBand></VRTDataset>"
    )


def layers(source, layer="a"):
    return (
        f'<OGRVRTDataSource><OGRVRTLayer name="a"><SrcDataSource relativeToVRT="1">{source}'
        f"</SrcDataSource><SrcLayer>{layer}</SrcLayer></OGRVRTLayer></OGRVRTDataSource>"
    )


def mean(path):
    return PairedModel("mean(land within 100: land.value)", path, SITE)()[0]


def count(path):
    return PairedModel(
        "sum(land: 1)", path, gpd.GeoDataFrame(geometry=[shapely.Point(3, 45)], crs=4326)
    )()[0]


def trees():
    return gpd.GeoDataFrame({"n": [1, 2]}, geometry=shapely.points([[3, 45], [3, 45.01]]), crs=4326)


REMOTE = {
    "vsicurl": lambda url: mosaic(f"/vsicurl/{url}/tile.tif"),
    "streaming": lambda url: mosaic(f"/vsicurl_streaming/{url}/tile.tif"),
    "plain": lambda url: mosaic(f"{url}/tile.tif", 0),
    "archive": lambda url: mosaic(f"/vsizip//vsicurl/{url}/a.zip/tile.tif"),
    "netcdf": lambda url: mosaic(f'NETCDF:"{url}/a.nc":v'),
    "connection": lambda url: mosaic(f"WMTS:{url}/a", 0),
    "case": lambda url: mosaic(f"{url}/tile.tif").replace("SourceFilename", "SOURCEFILENAME"),
    "vector": lambda url: layers(f"/vsicurl/{url}/a.geojson"),
    "vector service": lambda url: layers(f"WFS:{url}/a"),
    "sql": lambda url: layers("x").replace("<SrcLayer>", f"<SrcSQL>{url}</SrcSQL><SrcLayer>"),
    "wms": lambda url: (
        f'<GDAL_WMS><Service name="TiledWMS"><ServerUrl>{url}/a?</ServerUrl></Service></GDAL_WMS>'
    ),
    "wmts": lambda url: f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/a</GetCapabilitiesUrl></GDAL_WMTS>",
    "wcs": lambda url: (
        f"<WCS_GDAL><ServiceURL>{url}/a?</ServiceURL><CoverageName>a</CoverageName></WCS_GDAL>"
    ),
    "wfs": lambda url: f"<OGRWFSDataSource><URL>{url}/a</URL></OGRWFSDataSource>",
    "gti": lambda url: (
        f"<GDALTileIndexDataset><IndexDataset>{url}/a.geojson</IndexDataset></GDALTileIndexDataset>"
    ),
    "stac": lambda url: json.dumps(
        {"stac_version": "1.0.0", "proj:transform": 1, "links": [{"rel": "next", "href": url}]}
    ),
    "pipeline": lambda url: json.dumps(
        {"type": "gdal_streamed_alg", "command_line": f"gdal vector pipeline ! read {url}/a.json"}
    ),
}


@pytest.mark.parametrize("kind", REMOTE)
def test_a_remote_source_is_refused_under_any_name_and_at_any_depth(tmp_path, server, kind):
    address, requests = server
    text = REMOTE[kind](address)
    names = ("a.vrt", "a.tif", "a.gpkg", "a.json", "a.gml", "a.kml", "a.shp", "a.csv", "a.dat")
    paths = [write(tmp_path / name, text) for name in names]
    for outer in (mosaic, layers):
        write(tmp_path / f"{outer.__name__}.dat", outer("a.dat"))
        paths.append(write(tmp_path / f"{outer.__name__}.vrt", outer(f"{outer.__name__}.dat")))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.gpkg", text)
    for path in [
        *paths,
        tmp_path / "a.zip",
        write(tmp_path / "z.vrt", mosaic("/vsizip/a.zip/a.gpkg")),
    ]:
        with pytest.raises(DataError):
            mean(path)
    assert requests() == []


def test_the_refusal_says_how_to_allow_it_and_that_works(tmp_path, server, monkeypatch):
    address, requests = server
    path = write(tmp_path / "a.tif", mosaic(f"{address}/tile.tif", 0))
    with pytest.raises(DataError, match=r"(?s)no local file.*SPATIALFIT_ALLOW_NETWORK=1"):
        mean(path)
    monkeypatch.setenv("SPATIALFIT_ALLOW_NETWORK", "1")
    assert mean(path) == pytest.approx(7.5)
    assert requests()


@pytest.mark.parametrize("kind", ["vsicurl", "streaming", "plain", "netcdf", "wms", "wmts", "wcs"])
def test_gdal_itself_is_cut_off(tmp_path, server, kind):
    address, requests = server
    before = dict(os.environ)
    path = write(tmp_path / "a.vrt", REMOTE[kind](address))
    with pytest.raises(rasterio.RasterioIOError), offline(), rasterio.open(path) as dataset:
        dataset.read()
    assert (requests(), dict(os.environ)) == ([], before)


def test_files_beside_a_local_raster_fetch_nothing(tmp_path, server):
    address, requests = server
    path = write_raster(tmp_path / "a.tif", CELLS)
    for suffix in ("msk", "ovr"):
        write(tmp_path / f"a.tif.{suffix}", REMOTE["wmts"](address))
    assert (mean(path), requests()) == (pytest.approx(7.5), [])


def test_links_and_schemas_are_not_followed(tmp_path, server):
    address, requests = server
    for suffix in ("gml", "kml", "geojson"):
        trees().to_file(tmp_path / f"a.{suffix}", driver=suffix)
    (tmp_path / "a.xsd").unlink()
    schema = f"{address}/?SERVICE=WFS&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=a"
    link = f"<NetworkLink><Link><href>{address}/b.kml</href></Link></NetworkLink></Document>"
    system = json.dumps({"type": "link", "properties": {"href": f"{address}/crs", "type": "proj4"}})
    edits = {
        "gml": ('schemaLocation="[^"]*"', f'schemaLocation="{address} {schema}"'),
        "kml": ("</Document>", link),
        "geojson": ('"crs": .*', f'"crs": {system},'),
    }
    for suffix, (old, new) in edits.items():
        path = tmp_path / f"a.{suffix}"
        text, changes = re.subn(old, new, path.read_text(encoding="utf-8"))
        assert (changes, count(write(path, text))) == (1, 2)
    assert requests() == []
    assert len(list(tmp_path.iterdir())) == 3  # and GDAL left no .gfs file


def test_proj_downloads_no_grid(tmp_path, server):
    address, requests = server
    write(tmp_path / "a.csv", "x,y,v\n-93,45,1\n-93.01,45,2\n")
    write(
        tmp_path / "m.sfit",
        'objects a from "a.csv" with crs = "EPSG:4267"; points p from "a.csv" at lonlat(x, y);'
        "estimate b; fit p.v = b * sum(a: distance);",
    )
    settings = {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": address}
    settings["PROJ_USER_WRITABLE_DIRECTORY"] = str(tmp_path)
    command = [sys.executable, "-c", "from spatialfit.cli import main; main(['check', 'm.sfit'])"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | settings, capture_output=True, check=True
    )
    assert b"accuracy of" in done.stdout + done.stderr
    assert requests() == []


def test_local_mosaics_work(tmp_path):
    (tmp_path / "tiles").mkdir()
    tile = write_raster(tmp_path / "tiles" / "a.tif", CELLS)
    write_raster(tmp_path / "tiles" / "a.asc", CELLS, driver="AAIGrid")
    write(tmp_path / "tiles" / "inner.vrt", mosaic("a.tif"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tile, "a.tif")
    for source in ("tiles/inner.vrt", "tiles/a.asc", tile, f"/vsizip/{tmp_path}/a.zip/a.tif"):
        assert mean(write(tmp_path / "a.gpkg", mosaic(source))) == pytest.approx(7.5)
    trees().to_file(tmp_path / "tiles" / "a.shp")
    assert count(write(tmp_path / "a.vrt", layers("tiles/a.shp"))) == 2
    with pytest.raises(DataError, match=r"gone\.tif, which does not exist"):
        mean(write(tmp_path / "a.vrt", mosaic("gone.tif")))
