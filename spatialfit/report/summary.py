"""The parts of a fit's summary, as text: its status in words, its key numbers and its estimates.

The terminal, the notebook and the report all show these.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from spatialfit.backends.base import DEFAULT_GAP
from spatialfit.backends.running import Outcome
from spatialfit.errors import counted
from spatialfit.inference.effect_tests import EffectTest
from spatialfit.inference.statistics import Statistics
from spatialfit.text import number

_MOST_RANDOM_LEVELS = 20  # of one estimate; more would push its spread off the screen
RANGE_GAP = 1e-6  # what a proof over continuous ranges promises, unless --gap loosens it


@dataclass(frozen=True)
class EstimateRow:
    """One line of estimates.csv. `lower`, `upper` and `p` are None with no interval or test."""

    estimate: str
    level: str
    value: float | None
    std_error: float | None
    lower: float | None
    upper: float | None
    note: str
    p: float | None = None


def is_proven(outcome: Outcome) -> bool:
    """Whether the fit is proven best among all the values that the model permits."""
    return outcome.solution.status == "optimal" or outcome.solution.proven == "range"


def status_in_words(outcome: Outcome) -> str:
    """A sentence or two that say what the status promises, and no more."""
    solution, details = outcome.solution, outcome.solution.details
    if is_proven(outcome):
        return _proof_sentence(outcome)
    bound = _bound_sentence(outcome)
    if solution.status == "refined":
        if solution.bound is not None:
            return f"The best fit that was found, not proven over the whole range. {bound}"
        within = f" to within {percent(solution.gap)}" if solution.gap > DEFAULT_GAP else ""
        return (
            f"The best point of an automatic grid was proven{within}, then refined continuously. "
            "The proof covers the grid only."
        )
    if solution.status in ("time_limit", "interrupted"):
        cause = "by Ctrl-C"
        if solution.status == "time_limit":
            cause = f"at the {details.get('stopped_by', 'time limit')}"
        return f"Stopped {cause}: this is the best fit so far, not proven. {bound}".strip()
    if "stopped_by" in details:
        return f"Stopped at the {details['stopped_by']}: the best fit so far. Nothing is proven."
    if isinstance(starts := details.get("starts"), int) and "starts_at_best" in details:
        return (
            f"The best of {counted(starts, 'local start')}; "
            f"{details['starts_at_best']} reached it. Nothing is proven."
        )
    if "rounds" in details and not outcome.separable.problem.model.has_plain_errors:
        return (
            "The errors and the mean were fitted in turn until neither improved. Nothing is proven."
        )
    return "The best fit that was found. Nothing is proven."


def _proof_sentence(outcome: Outcome) -> str:
    """What a proof covers, with its gap if that is looser than usual."""
    solution = outcome.solution
    estimates = outcome.separable.problem.model.estimates.values()
    if solution.proven != "range":
        claim = "no other point of the grid fits better"
    elif any(estimate.grid_size for estimate in estimates):
        claim = "no other values within the bounds, on the steps given, fit better"
    else:
        claim = "no other values within the bounds fit better"
    usual_gap = RANGE_GAP if solution.status == "refined" else DEFAULT_GAP
    if solution.gap <= usual_gap:
        return f"Proven best fit: {claim}."
    gap = f"a relative gap of {solution.gap:g}"
    return f"Proven best fit to within {gap}: {claim} by more than {percent(solution.gap)}."


def percent(share: float) -> str:
    """0.0123 as '1.23%'."""
    return f"{100 * share:.3g}%"


def _bound_sentence(outcome: Outcome) -> str:
    """What the lower bound of an unproven fit shows, or '' if it has none."""
    bound, objective = outcome.solution.bound, outcome.objective
    if bound is None:
        return ""
    gap = f", which leaves a gap of {percent(1 - bound / objective)}" if bound > 0 else ""
    return f"None has an objective below {number(bound, 8)}{gap}."


def key_numbers(
    outcome: Outcome, objective_name: str, statistics: Statistics, seconds: float
) -> list[tuple[str, str]]:
    """The labels and values under the status. `objective_name` is like 'sum of squares'."""
    problem = outcome.separable.problem
    left_out = f" ({problem.dataset.left_out:,} left out)" if problem.dataset.left_out else ""
    return [
        ("Objective", f"{number(outcome.objective, 8)} ({objective_name})"),
        ("Points", f"{len(problem.points):,}{left_out}"),
        *([] if problem.groups is None else [("Groups", f"{problem.groups.max() + 1:,}")]),
        ("R²", number(statistics.r_squared, 4)),
        ("RMSE", number(statistics.rmse, 4)),
        ("AICc", number(statistics.aicc)),
        ("Backend", f"{outcome.backend}, {seconds:.2f} s"),
    ]


def test_in_words(test: EffectTest) -> str:
    """'p = 0.012 (999 simulations)'."""
    return f"p = {number(test.p, 3)} ({test.simulations:,} simulations)"


def estimate_table(
    estimates: Sequence[EstimateRow], confidence: float | None, random_names: Sequence[str]
) -> list[list[str]]:
    """The table of estimates as text, with a heading row.

    It has a column of intervals if their `confidence` level is given, and one of p-values if there
    are any. A random estimate with many levels takes a single row.
    """
    interval_heading = [f"{100 * confidence:g}% interval"] if confidence else []
    tested = any(row.p is not None for row in estimates)
    headings = ["Estimate", "Level", "Value", "Std. error", *interval_heading, *["p"] * tested, ""]
    level_counts = Counter(row.estimate for row in estimates)
    collapsed: set[str] = set()
    rows = [headings]
    for row in estimates:
        count = level_counts[row.estimate]
        if row.estimate not in random_names or count <= _MOST_RANDOM_LEVELS:
            interval = [f"{number(row.lower, 4)} to {number(row.upper, 4)}"] if confidence else []
            value, error = number(row.value), number(row.std_error, 3)
            p = ["" if row.p is None else number(row.p, 3)] * tested
            rows.append([row.estimate, row.level, value, error, *interval, *p, row.note])
        elif row.estimate not in collapsed:
            collapsed.add(row.estimate)
            no_numbers = [""] * (len(headings) - 3)
            note = "random; estimates.csv and the JSON have each"
            rows.append([row.estimate, f"{count:,} levels", *no_numbers, note])
    return rows
