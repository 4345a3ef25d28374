"""Make a fit exact at its own radii, where integrals over shapes followed those only in rings."""

from __future__ import annotations

from dataclasses import replace

from spatialfit.backends.base import Settings, Solution
from spatialfit.compiler.separable import Separable, separate
from spatialfit.descent.levenberg_marquardt import Descent
from spatialfit.geometry.dataset import focused


def sharpened(
    separable: Separable, solution: Solution, settings: Settings
) -> tuple[Separable, Solution]:
    """The problem with pairs that are exact at the solution, whose linear part is fitted anew."""
    problem = separable.problem
    focus: dict[str, list[float]] = {}
    for parameter, value in zip(problem.parameters.items, solution.values.tolist()):
        focus.setdefault(parameter.estimate.name, []).append(value)
    separable = separate(replace(problem, dataset=focused(problem.model, problem.dataset, focus)))
    values = Descent(separable, settings.monitor).solved(solution.values).values
    status = "refined" if solution.status == "optimal" else solution.status
    return separable, replace(solution, values=values, status=status, bound=None, proven=None)
