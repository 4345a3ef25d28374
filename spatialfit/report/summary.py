"""A result in plain words and aligned columns, for a terminal."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from spatialfit.backends.base import DEFAULT_GAP
from spatialfit.backends.running import Outcome
from spatialfit.errors import counted
from spatialfit.inference.statistics import Statistics
from spatialfit.text import number

_MOST_RANDOM = 20  # levels of a random estimate; more would push its spread off the screen
RANGE_GAP = 1e-6  # what a proof over continuous ranges promises, unless --gap loosens it


@dataclass(frozen=True)
class EstimateRow:
    """One line of estimates.csv. The ends of the interval are None without a profile."""

    estimate: str
    level: str
    value: float | None
    std_error: float | None
    lower: float | None
    upper: float | None
    note: str


def is_proven(outcome: Outcome) -> bool:
    return outcome.solution.status == "optimal" or outcome.solution.proven == "range"


def verdict(outcome: Outcome) -> str:
    """What the status promises, and no more."""
    solution, details = outcome.solution, outcome.solution.details
    if is_proven(outcome):
        rivals, usual = "no other point of the grid fits better", DEFAULT_GAP
        if solution.proven == "range":
            rivals = "no other values within the bounds fit better"
            usual = RANGE_GAP if solution.status == "refined" else usual
            if any(x.grid_size for x in outcome.separable.problem.model.estimates.values()):
                rivals = "no other values within the bounds, on the steps given, fit better"
        if solution.gap <= usual:
            return f"Proven best fit: {rivals}."
        gap = f"a relative gap of {solution.gap:g}"
        return f"Proven best fit to within {gap}: {rivals} by more than {percent(solution.gap)}."
    if solution.status == "refined":
        if solution.bound is not None:
            return f"The best fit that was found, not proven over the whole range. {_gap(outcome)}"
        within = f" to within {percent(solution.gap)}" if solution.gap > DEFAULT_GAP else ""
        return (
            f"The best point of an automatic grid was proven{within}, then refined continuously. "
            "The proof covers the grid only."
        )
    if solution.status in ("time_limit", "interrupted"):
        cause = "by Ctrl-C"
        if solution.status == "time_limit":
            cause = f"at the {details.get('stopped_by', 'time limit')}"
        return f"Stopped {cause}: this is the best fit so far, not proven. {_gap(outcome)}".strip()
    if "stopped_by" in details:
        return f"Stopped at the {details['stopped_by']}: the best fit so far. Nothing is proven."
    if isinstance(starts := details.get("starts"), int) and "starts_at_best" in details:
        return (
            f"The best of {counted(starts, 'local start')}; "
            f"{details['starts_at_best']} reached it. Nothing is proven."
        )
    if "rounds" in details and not outcome.separable.problem.model.plain:
        return (
            "The errors and the mean were fitted in turn until neither improved. Nothing is proven."
        )
    return "The best fit that was found. Nothing is proven."


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _gap(outcome: Outcome) -> str:
    bound, objective = outcome.solution.bound, outcome.objective
    if bound is None:
        return ""
    gap = f", which leaves a gap of {percent(1 - bound / objective)}" if bound > 0 else ""
    return f"None has an objective below {number(bound, 8)}{gap}."


def figures(
    outcome: Outcome, called: str, statistics: Statistics, seconds: float
) -> list[tuple[str, str]]:
    problem = outcome.separable.problem
    left_out = f" ({problem.dataset.left_out:,} left out)" if problem.dataset.left_out else ""
    return [
        ("Objective", f"{number(outcome.objective, 8)} ({called})"),
        ("Points", f"{len(problem.points):,}{left_out}"),
        ("R²", number(statistics.r_squared, 4)),
        ("RMSE", number(statistics.rmse, 4)),
        ("AICc", number(statistics.aicc)),
        ("Backend", f"{outcome.backend}, {seconds:.2f} s"),
    ]


def estimate_table(
    estimates: Sequence[EstimateRow], level: float | None, random: Sequence[str]
) -> list[list[str]]:
    """The table of estimates as text, with a heading row."""
    interval = [f"{100 * level:g}% interval"] if level else []
    rows = [["Estimate", "Level", "Value", "Std. error", *interval, ""]]
    counts = Counter(row.estimate for row in estimates)
    folded = {name for name in random if counts[name] > _MOST_RANDOM}
    for row in estimates:
        if row.estimate in folded:
            if count := counts.pop(row.estimate, 0):
                note = "random; estimates.csv and the JSON have each"
                rows.append(
                    [row.estimate, f"{count:,} levels", "", "", *[""] * len(interval), note]
                )
            continue
        ends = [f"{number(row.lower, 4)} to {number(row.upper, 4)}"] if level else []
        value, error = number(row.value), number(row.std_error, 3)
        rows.append([row.estimate, row.level, value, error, *ends, row.note])
    return rows
