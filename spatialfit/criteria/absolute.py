"""Least absolute deviations, which fits the median. Its loss is twice that of quantile(0.5)."""

from __future__ import annotations

from spatialfit.criteria.quantile import Quantile


class Absolute(Quantile):
    name = "absolute"
    wording = "sum of absolute deviations"
    takes = ()

    @property
    def prices(self) -> tuple[float, float]:
        return 1.0, 1.0
