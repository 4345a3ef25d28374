"""How a raster in degrees, or in a distorting or another projection, lies around each point.

Near a point such a raster is almost a regular lattice. Let (e, n) be east and north of a step from
the point's own cell on the lattice that is typical of all the points. The true offset of that cell
is a smooth function of (e, n), and a cubic polynomial for each point gives it to about (r / R)^3 of
the radius r, where R is the earth's. The cubic is fitted to true offsets by least squares, and is
used only if it meets them all to `_TOLERANCE`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.raster.placement import RasterPlacement

_POWERS = np.array([(i, degree - i) for degree in range(4) for i in range(degree + 1)])
_SAMPLES = np.array([-1, -0.8, -0.3, 0.3, 0.8, 1])  # along each axis, as shares of the extent
_TOLERANCE = 1e-9  # of the radius: the accuracy of geodesic distances elsewhere
_ROUNDING = 1e-8  # metres: that of a transformed coordinate
_MOST_WARP = 0.05  # of the radius; with more, too many cells would need a test


@dataclass(frozen=True, eq=False)
class Warp:
    """The cubics of some points.

    Attributes:
        matrix: (2, 2). East and north for one column and for one row of the typical lattice.
        own: (points, 2). The row and column of the cell that holds each point.
        coefficients: (2, points, terms). For east and for north, those of the `monomials`.
        extent: The largest e and n for which they hold.
        shift: How far a cell can lie from its place on the typical lattice.
    """

    matrix: Floats
    own: Ints
    coefficients: Floats
    extent: float
    shift: float

    @classmethod
    def fit(cls, placement: RasterPlacement, points: Ints, radius: float) -> Warp | None:
        """The cubics out to `radius`; None if the raster is too far from a lattice for them."""
        places = placement.points.take(points)
        own = np.floor(placement.positions(places))
        if not np.isfinite(own).all():
            return None

        def offsets(steps: Floats) -> Floats:
            """(points, steps, 2), for steps (steps, 2) in columns and rows."""
            columns, rows = (own[:, None] + steps + 0.5).transpose(2, 0, 1)
            entries = np.arange(rows.size)
            with np.errstate(invalid="ignore"):
                found = places.offsets(
                    entries // len(steps), placement.places(rows, columns), entries
                )
            return found.reshape(len(own), len(steps), 2)

        near = offsets(np.array([[0.0, 0], [1, 0], [0, 1]]))
        centre, matrix = near[:, :1], (near[:, 1:] - near[:, :1]).mean(axis=0).T
        if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            return None
        extent = radius * (1 + 2 * _MOST_WARP) + float(np.abs(matrix).sum())
        ground = np.stack(np.meshgrid(_SAMPLES, _SAMPLES), axis=-1).reshape(-1, 2) * extent
        departures = offsets(np.linalg.solve(matrix, ground.T).T) - centre - ground
        if not np.isfinite(departures).all():
            return None
        terms = _monomials(*ground.T / extent)[1:]  # the own cell's offset is known exactly
        fitted = departures.transpose(2, 0, 1) @ np.linalg.pinv(terms)
        misfit = np.abs(fitted @ terms - departures.transpose(2, 0, 1)).max()
        shift = float(np.hypot(*np.abs(fitted).sum(axis=2)).max())
        if misfit > _TOLERANCE * radius + _ROUNDING or shift > _MOST_WARP * radius:
            return None
        coefficients = np.concatenate([centre.transpose(2, 0, 1), fitted], axis=2)
        coefficients[0, :, 2] += extent  # the lattice itself: the terms e and n
        coefficients[1, :, 1] += extent
        beyond_own_cell = max(float(np.hypot(*centre[:, 0].T).max()) - half_diagonal(matrix), 0)
        whole = own[:, ::-1].astype(np.intp)
        return cls(matrix, whole, coefficients, extent, shift + beyond_own_cell)

    def monomials(self, east: Floats, north: Floats) -> Floats:
        """(terms, steps), for these steps on the typical lattice."""
        return _monomials(east / self.extent, north / self.extent)


def half_diagonal(matrix: Floats) -> float:
    """Half the longer diagonal of a lattice's cell."""
    return float(np.hypot(*(matrix @ [[1, 1], [1, -1]])).max()) / 2


def _monomials(east: Floats, north: Floats) -> Floats:
    of_east, of_north = (np.vander(x, 4, increasing=True).T for x in (east, north))
    return np.asarray(of_east[_POWERS[:, 0]] * of_north[_POWERS[:, 1]])
