"""The gamma deviance, for positive amounts whose spread is proportional to their mean.

It is the Tweedie deviance with a power of 2.
"""

from __future__ import annotations

from spatialfit.criteria.tweedie import Tweedie


class Gamma(Tweedie):
    name = "gamma"
    wording = "gamma deviance"
    takes = ()

    @property
    def power(self) -> float:
        return 2.0
