"""What a search hands to the checker. Any values are safe: poor ones only give a weak bound."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.terms import Term


@dataclass(frozen=True, eq=False)
class Certificate:
    """A batch of proposed tangents to the objective.

    The batch has one entry for each grid point of a block, or for each corner of each box. Below, n
    counts the measured points, m the constraints, and k the amplitudes of a `Box`.

    Attributes:
        predictor: (batch, n). Where each tangent touches.
        gradient: (batch, n). Its slope. The checker takes this only as a choice among the slopes
            that the loss has there. An entry of exactly 0 leaves that point out of the bound.
        multipliers: (batch, m). Lagrange multipliers: positive for a constraint's upper limit, and
            negative for its lower.
        cancel: (batch, k). The amplitudes whose slopes are to be made exactly 0.
        amplitudes: (batch, k). Roughly their best values, which makes cancelling them cheaper.
        corner_axes: The axes along which a box's tangents are interpolated. Each box has their
            2^len corners in the order of `itertools.product`, the low end first.
        targets: By term and by the sign of its amplitude, the least slope that is expected in
            each box; or else 0. The checker refines an enclosure only until it has shown as much.
        baselines: By term, (batch,) values of its slope at the corners. Only the departure from
            their interpolation then has to be enclosed.
        directions: (boxes, k, n). With these, amplitudes can be cancelled although their columns
            vary. They should be near the rows of those columns' pseudoinverse.
    """

    predictor: Floats
    gradient: Floats
    multipliers: Floats
    cancel: Mask
    amplitudes: Floats
    corner_axes: tuple[int, ...] = ()
    targets: Mapping[tuple[Term, int], float | Floats] = field(default_factory=dict)
    baselines: Mapping[Term, Floats] = field(default_factory=dict)
    directions: Floats | None = None
