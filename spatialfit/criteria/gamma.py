"""The gamma deviance: positive amounts whose spread is proportional to their mean."""

from __future__ import annotations

from spatialfit.criteria.tweedie import Tweedie


class Gamma(Tweedie):
    name = "gamma"
    wording = "gamma deviance"
    takes = ()

    @property
    def power(self) -> float:
        return 2.0
