"""Make a fit exact at its own radii.

An integral over shapes up to an estimated radius cannot be prepared for every radius. So the
search works with an approximation, in thin rings. Once the radius is known, the integrals are
computed again for that one radius, and the linear parameters are fitted to them.
"""

from __future__ import annotations

from dataclasses import replace

from spatialfit.backends.base import Settings, Solution
from spatialfit.compiler.separable import Separable, separate
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.geometry.dataset import made_exact_at


def refit_at_exact_radii(
    separable: Separable, solution: Solution, settings: Settings
) -> tuple[Separable, Solution]:
    """The model with integrals that are exact at the solution's radii, and its refit there.

    The solution's bound held for the approximation only, so it is dropped.
    """
    problem = separable.problem
    values_by_name: dict[str, list[float]] = {}
    for parameter, value in zip(problem.parameters.items, solution.values.tolist()):
        values_by_name.setdefault(parameter.estimate.name, []).append(value)
    dataset = made_exact_at(problem.model, problem.dataset, values_by_name)
    separable = separate(replace(problem, dataset=dataset))
    values = CriterionObjective(separable, settings.monitor).solved(solution.values).values
    status = "refined" if solution.status == "optimal" else solution.status
    return separable, replace(solution, values=values, status=status, bound=None, proven=None)
