"""Least absolute deviations: the median, and twice the quantile loss there."""

from __future__ import annotations

from spatialfit.criteria.quantile import Quantile


class Absolute(Quantile):
    name = "absolute"
    wording = "sum of absolute deviations"
    takes = ()

    @property
    def prices(self) -> tuple[float, float]:
        return 1.0, 1.0
