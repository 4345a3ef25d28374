"""Propose the directions by which the checker cancels columns that vary over a box.

They are the rows of the weighted pseudoinverse of the box's mean design. The corners then show
whether the checker is likely to find the columns independent, and what the correction will cost.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.monitor import checkpoint
from spatialfit.proof.varying_cancellation import dominant_solution
from spatialfit.search.corner_columns import CornerColumns

_RIDGE = 1e-12  # relative; dependent columns then get huge directions, and not an error
_BETWEEN_CORNERS = 1.1  # how much further the products stray within a box than at its corners


class Directions:
    """For some boxes, whose corners are `corners` (boxes, corners) in the batch of `columns`.

    Attributes:
        cancel: (boxes, k). The `wanted` amplitudes that the data hold well within their `limits`.
        rows: (boxes, k, n). The directions.
    """

    def __init__(
        self, columns: CornerColumns, corners: Ints, curvature: Floats, wanted: Mask, limits: Floats
    ) -> None:
        """`curvature` (boxes, n) is that of the loss, relative to the objective."""
        self.cancel, rows, products = wanted.copy(), [], []
        for own, weights, cancel in zip(corners, curvature, self.cancel):
            checkpoint(400_000)
            designs = np.nan_to_num(columns.dense(own), copy=False)
            weighted = (mean := designs.mean(axis=0)) * weights
            hessian = weighted @ mean.T
            cancel &= np.diag(_inverse(hessian, cancel)) <= limits**2
            rows.append(_inverse(hessian, cancel) @ weighted)
            products.append(rows[-1] @ designs.swapaxes(1, 2))
        self.rows, identity = np.array(rows), np.eye(wanted.shape[1])
        self._products = identity + _BETWEEN_CORNERS * (np.array(products) - identity)

    def corrections(self, slopes: Floats) -> Floats:
        """The sizes (boxes, k) of the corrections for such slopes; infinite if there are none."""
        low, high = self._products.min(axis=1), self._products.max(axis=1)
        with np.errstate(all="ignore"):
            return dominant_solution(low, high, slopes, self.cancel)


def _inverse(hessian: Floats, used: Mask) -> Floats:
    """The inverse of the `used` rows and columns, with zeros elsewhere."""
    scale = used / np.sqrt(np.diag(hessian) + 1e-280)
    unit = np.nan_to_num(hessian * scale * scale[:, None]) + np.diag(np.where(used, _RIDGE, 1))
    return np.asarray(np.linalg.inv(unit) * scale * scale[:, None])
