"""The sentences that open a report: what was fitted, what is proven, how far influence reaches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from spatialfit.backends.running import Outcome
from spatialfit.diagnostics.chance import SIGNIFICANCE
from spatialfit.errors import some
from spatialfit.inference.effect_tests import EffectTests
from spatialfit.inference.effects import Effect
from spatialfit.inference.reach import EffectReach
from spatialfit.inference.statistics import Statistics
from spatialfit.report.summary import status_in_words, test_in_words
from spatialfit.report.wording import data_phrase, distance_text, response_name, unit_suffix

_MOST_SUMS_NAMED = 3  # more are described together; the table of reach has each


def overview_paragraphs(
    outcome: Outcome,
    statistics: Statistics,
    effects: Sequence[Effect],
    reach: Sequence[EffectReach],
    tests: EffectTests | None,
) -> list[str]:
    """A few short paragraphs. `reach` has one entry for each of the `effects`."""
    problem, r_squared = outcome.separable.problem, statistics.r_squared
    fitted = f"The model predicts {response_name(problem)} at {data_phrase(problem)}"
    if r_squared is not None:
        explained = f"{math.floor(100 * r_squared + 1e-9)}%" if r_squared > 0 else "none"
        fitted += f", and explains {explained} of its variation"
    proof = status_in_words(outcome)
    if outcome.solution.proven == "grid":
        proof += (
            " The grid is every combination of the values that the model lists or steps through."
        )
    paragraphs = [fitted + ".", proof]
    if evidence := " ".join(_evidence_sentences(effects, reach, tests)):
        paragraphs.append(evidence)
    if reach_by_sum := _by_sum(effects, reach):
        paragraphs.append(_reach_paragraph(reach_by_sum, unit_suffix(problem)))
    return paragraphs


def _evidence_sentences(
    effects: Sequence[Effect], reach: Sequence[EffectReach], tests: EffectTests | None
) -> Iterator[str]:
    """Whether there is an effect at all, and which effects are in doubt."""
    if tests and tests.of_all:
        verdict = "show an effect" if tests.of_all.p <= SIGNIFICANCE else "show no clear effect"
        yield (
            f"The data {verdict} of the surroundings, allowing for the search: "
            f"{test_in_words(tests.of_all)}."
        )
    names = [
        f"{effect.title} ({effect.level})" if effect.level else effect.title
        for effect, entry in zip(effects, reach)
        if entry.may_be_chance
    ]
    if names:
        yield f"The influence of {some(names)} may be chance, so no reach is given for it."


def _by_sum(
    effects: Sequence[Effect], reach: Sequence[EffectReach]
) -> dict[str, list[EffectReach]]:
    """The reach of each level that has a clear effect, grouped by the title of its sum."""
    groups: dict[str, list[EffectReach]] = {}
    for effect, level in zip(effects, reach):
        if level.within_90 is not None and not level.may_be_chance:
            groups.setdefault(effect.title, []).append(level)
    if len(groups) > _MOST_SUMS_NAMED:
        return {"each kind of neighbour": [level for group in groups.values() for level in group]}
    return groups


def _reach_paragraph(reach_by_sum: dict[str, list[EffectReach]], unit: str) -> str:
    clauses: list[str] = []
    levels_differ = False
    for title, levels in reach_by_sum.items():
        half = _range_text([level.within_50 or 0.0 for level in levels]) + unit
        most = _range_text([level.within_90 or 0.0 for level in levels]) + unit
        if len({level.within_90 for level in levels}) > 1 and " to " in half + most:
            levels_differ = True
        clauses.append(
            f"for {title}, within {half} and {most}"
            if clauses
            else f"Half of the influence of {title} arises within {half}, and 90% within {most}"
        )
    paragraph = "; ".join(clauses) + ("" if unit else ", in the data's unit of distance")
    paragraph += " (the range is over the levels)." if levels_differ else "."
    all_levels = [level for levels in reach_by_sum.values() for level in levels]
    if truncated := [level for level in all_levels if level.cut_off]:
        subject = "It" if len(truncated) == len(all_levels) else "Some of it"
        limit = _range_text([level.limit for level in truncated]) + unit
        paragraph += (
            f" {subject} has not faded where the model stops counting, at {limit}, so that limit "
            "shapes these distances: try a wider one."
        )
    return paragraph


def _range_text(distances: Sequence[float]) -> str:
    """'3 to 12.5', or a single number if both ends round to it."""
    low, high = distance_text(min(distances)), distance_text(max(distances))
    return low if low == high else f"{low} to {high}"
