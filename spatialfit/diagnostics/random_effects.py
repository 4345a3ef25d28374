"""Check that the data can estimate the spread (standard deviation) of each random estimate."""

from __future__ import annotations

from collections.abc import Iterator

from spatialfit.diagnostic import Diagnostic
from spatialfit.inference.fitted_model import FittedModel

_MIN_LEVELS = 5  # with fewer, a spread is often estimated as 0 and its interval is very wide


def check_random_effects(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn of a spread of 0 (a singular fit), or else of one that rests on too few levels."""
    if fitted_model.unknowns is None:
        return
    for effect in fitted_model.unknowns.effects:
        name = effect.estimate.name
        if fitted_model.values[effect.spread] == 0:
            yield Diagnostic(
                "random-spread-zero",
                f"the spread of '{name}' is estimated as 0: its levels differ no more than chance "
                "explains",
                "The fit is the same without it.",
            )
        elif len(effect.levels) < _MIN_LEVELS:
            yield Diagnostic(
                "few-random-levels",
                f"the random estimate '{name}' has only {len(effect.levels)} levels, so its spread "
                "is poorly known and probably too small",
                "Consider removing the word 'random'.",
            )
