"""Propose the directions by which the checker cancels columns that vary over a box.

They are rows of the weighted pseudoinverse of the box's mean design. The columns that are not
cancelled are in it too, with a ridge from their bounds, so that their slopes hardly change. The
corners then show whether the checker is likely to find the columns independent, and what the
correction will cost.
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
        rows: (boxes, k, n). The directions, which are 0 for the other amplitudes.
    """

    def __init__(
        self, columns: CornerColumns, corners: Ints, curvature: Floats, wanted: Mask, limits: Floats
    ) -> None:
        """`curvature` (boxes, n) is that of the loss, relative to the objective."""
        self.cancel, rows, products = wanted.copy(), [], []
        is_bounded = np.append(np.isfinite(limits[:-1]), False)  # the offset is last
        ridge = np.where(is_bounded, 1 / np.maximum(limits, 1e-100) ** 2, 0.0)
        for own, weights, cancel in zip(corners, curvature, self.cancel):
            checkpoint(400_000)
            designs = columns.dense(own)
            weighted = (mean := designs.mean(axis=0)) * weights
            hessian = np.nan_to_num(weighted @ mean.T)
            for _ in range(2):
                inverse = _inverse(hessian + np.diag(ridge * ~cancel), cancel | is_bounded)
                is_held = np.diag(inverse) <= limits**2
                if is_held[cancel].all():
                    break
                cancel &= is_held
            rows.append(np.nan_to_num(inverse * cancel[:, None] @ weighted, copy=False))
            products.append(rows[-1] @ designs.swapaxes(1, 2))
        self.rows, identity = np.array(rows), np.eye(wanted.shape[1]) * self.cancel[:, None, None]
        self._products = identity + _BETWEEN_CORNERS * (np.array(products) - identity)

    def corrections(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The sizes (boxes, k) of the corrections for such slopes, which are infinite if there are
        none; and by how much they shift each column's slope."""
        low, high = self._products.min(axis=1), self._products.max(axis=1)
        with np.errstate(all="ignore"):
            sizes = dominant_solution(low, high, slopes, self.cancel)
            return sizes, np.einsum("bj,bjk->bk", sizes, np.maximum(-low, high))


def _inverse(hessian: Floats, used: Mask) -> Floats:
    """The inverse of the `used` rows and columns, with zeros elsewhere."""
    scale = used / np.sqrt(np.diag(hessian) + 1e-280)
    unit = np.nan_to_num(hessian * scale * scale[:, None]) + np.diag(np.where(used, _RIDGE, 1))
    return np.asarray(np.linalg.inv(unit) * scale * scale[:, None])
