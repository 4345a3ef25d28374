"""Write a predicted surface as a GeoTIFF."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from spatialfit.errors import UsageError
from spatialfit.files import write_bytes
from spatialfit.prediction.map_grid import MapGrid
from spatialfit.prediction.points import Prediction


def write_geotiff(path: Path, grid: MapGrid, prediction: Prediction) -> None:
    """Write a band for each column of a prediction on the cells of `grid`; NaN is no data."""
    try:
        import rasterio
    except ImportError as error:
        remedy = "Install it: pip install rasterio (it is in spatialfit's gis extra), or use .csv."
        raise UsageError("writing a GeoTIFF needs rasterio", remedy=remedy) from error
    profile = {
        "driver": "GTiff",
        "height": grid.rows,
        "width": grid.columns,
        "count": len(prediction.columns),
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "crs": None if grid.crs is None else grid.crs.to_wkt(),
        "transform": rasterio.Affine(*grid.transform.ravel()),
    }
    # GDAL only logs a failure to write, so it makes the file in memory and we store it.
    with warnings.catch_warnings(), rasterio.MemoryFile() as memory:
        warnings.simplefilter("ignore")  # a plot in local metres is rightly not georeferenced
        with memory.open(**profile) as file:
            for band, name in enumerate(prediction.columns, 1):
                file.write(grid.image(prediction, name), band)
                if prediction.limits:
                    file.set_band_description(band, name)
        write_bytes(path, memory.read())
