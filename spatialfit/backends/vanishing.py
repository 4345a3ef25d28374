"""Notice a term that falls below what the search can compute, as exp(-c * year) does.

The search counts such a column as 0, although a vast amplitude could make it matter. A kernel
at a tiny scale is harmless in that way, so only a fit that has itself met the limit is doubted.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.diagnostic import Diagnostic
from spatialfit.proof.patches import VANISHED

_VAST = 1e12  # no change of units explains an amplitude beyond it


def vanishing_term(separable: Separable, values: Floats) -> Diagnostic | None:
    """A warning, if the fit must not be called proven for that reason."""
    parameters = separable.problem.parameters
    reach = np.maximum(-parameters.lower, parameters.upper)
    for term in separable.terms:
        if term.amplitude is None or not term.pieces or reach[term.amplitude] < 1 / VANISHED:
            continue
        size = abs(values[term.amplitude])
        if VANISHED < size < _VAST:
            continue
        corners = {axis: np.unique(separable.grids[axis][[0, -1]]) for axis in term.axes}
        heights = np.abs(separable.touched_rows(term, corners, True)).max(axis=0)
        if (heights < VANISHED).any() if size >= _VAST else 0 < heights.max() < VANISHED:
            return Diagnostic(
                "unverified",
                f"this fit is not proven to be the best: the term of "
                f"'{parameters.items[term.amplitude].estimate.name}' falls below {VANISHED:g}, "
                "where it counts as 0",
                "Centre or rescale what is in it (year - 2000 for year), "
                "or narrow the bounds of its estimates",
            )
    return None
