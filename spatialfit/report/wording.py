"""The labels and phrases that the report's text and its figures share."""

from __future__ import annotations

from collections.abc import Sequence

from spatialfit.compiler.problem import Problem
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.errors import counted
from spatialfit.inference.effects import Effect
from spatialfit.language.printing import show

_METRIC_AMOUNTS = {"length": "1 m", "area": "1 m²"}


def unit_suffix(problem: Problem) -> str:
    """' m' if distances are known to be metres, and otherwise ''."""
    systems = [layer.system() for layer in problem.dataset.layers.values()]
    if problem.dataset.places:
        systems.append(problem.dataset.places)
    return "" if all(system.is_bare for system in systems) else " m"


def distance_text(value: float) -> str:
    """A distance to three significant digits, with no exponent if it is large: '12,300'."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.12g}"


def distance_label(problem: Problem) -> str:
    """The label of an axis of distance."""
    return "Distance (m)" if unit_suffix(problem) else "Distance"


def effect_label(problem: Problem, effect: Effect) -> str:
    """The label of the vertical axis of an effect's influence curve."""
    if effect.unit == "weight":
        return "Relative weight in the mean"
    if effect.unit == "object":
        amount = "one object"
    elif unit_suffix(problem):
        amount = _METRIC_AMOUNTS[effect.unit]
    else:
        amount = f"unit {effect.unit}"
    return f"Effect of {amount} on {prediction_name(problem)}"


def response_name(problem: Problem) -> str:
    """The left side of `fit`, without the name of the points' table: 'log(flux)'."""
    return show(problem.model.response).replace(f"{problem.model.points.name}.", "")


def prediction_name(problem: Problem) -> str:
    """What the right side of `fit` gives: the response, or a group's state such as 'occupancy'."""
    criterion = problem.criterion
    return criterion.state if isinstance(criterion, GroupFamily) else response_name(problem)


def listed(items: Sequence[str]) -> str:
    """'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def data_phrase(problem: Problem) -> str:
    """What was fitted, as in "60 points in 3 plots, from the 200 objects of 'trees'"."""
    dataset = problem.dataset
    points = counted(len(problem.points), "point")
    if problem.model.group and problem.groups is not None:
        points += f" ({counted(problem.groups.max() + 1, 'group')} by {problem.model.group.name})"
    if (plots := len(set(dataset.plots.codes.tolist()))) > 1:
        points += f" in {plots:,} plots"
    tables = []
    for name, layer in dataset.layers.items():
        tables.append(f"the {layer.description()} of '{name}'")
    return f"{points}, from {listed(tables)}" if tables else points
