"""Small rasters and layers, and a model's values on them at chosen estimates."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine

from spatialfit.compiler.parameters import expand
from spatialfit.compiler.problem import bind
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language.analysis import analyse
from spatialfit.language.sources import make_source

NORTH_UP = Affine(10, 0, 0, 0, -10, 800)


def write_raster(path, bands, transform=NORTH_UP, mask=None, tags=(), **profile):
    """Write one band or several, as a GeoTIFF unless `profile` says otherwise. Returns `path`."""
    bands = np.asarray(bands).reshape(-1, *np.shape(bands)[-2:])
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "dtype": bands.dtype, "transform": transform} | profile
    with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as file:
        file.write(bands)
        for key, value in dict(tags).items():
            setattr(file, key, value)
        if mask is not None:
            file.write_mask(mask)
    return path


def centres(shape, transform=NORTH_UP):
    """The x and the y of every cell's centre, row by row."""
    rows, columns = (axis.ravel() + 0.5 for axis in np.indices(shape))
    a, b, c, d, e, f = transform[:6]
    return a * columns + b * rows + c, d * columns + e * rows + f


class PairedModel:
    """The prediction `right`, over the objects `land` and the points `p`, paired once.

    Call it with values of the `estimates` to get the prediction at each point. That tests whether
    one set of pairs serves all the allowed values, as it must in a fit.
    """

    def __init__(self, right, land, points, estimates="", clauses=("", "")):
        text = f"objects land {clauses[0]}; points p {clauses[1]}; {estimates} fit 0 = {right};"
        model = analyse(make_source("model.sfit", text), Path())
        self.dataset = load_dataset(model, {"land": land, "p": points})
        self.problem = bind(model, self.dataset, expand(model, self.dataset))
        self.warnings = {warning.code: str(warning) for warning in self.dataset.warnings}
        self.nodes_a_point = max(map(len, self.dataset.pairs.values())) / len(self.dataset.points)

    def __call__(self, **values):
        def value(item):
            given = values[item.estimate.name]
            return given[int(item.levels[0])] if item.levels else given

        return self.problem.predict(
            np.array([value(x) for x in self.problem.parameters.items], float)
        )


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)
