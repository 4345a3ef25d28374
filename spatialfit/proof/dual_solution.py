"""What a search hands to the dual bound: a solution of its restricted master problem."""

from __future__ import annotations

from dataclasses import dataclass

from spatialfit.arrays import Floats
from spatialfit.numerics.misfit import Misfit


@dataclass(frozen=True, eq=False)
class SideRows:
    """`rows @ amounts + slacks * s = limits`, for some s >= 0."""

    rows: Floats
    limits: Floats
    slacks: Floats


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """`dual` is half the objective's downhill slope at `predictor`; `prices` are the side rows'.

    Any predictor p has an objective of at least `base - 2 * dual vector @ (p - offset)`.
    """

    amounts: Floats
    predictor: Floats
    dual: Floats
    base: float
    prices: Floats
    misfit: Misfit
