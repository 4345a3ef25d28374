"""Turn a solver's solution of an exported program back into a checked fit.

Only the solution's grid point is used. The linear parameters are fitted anew there, from the
original data, and `claims` decides how much of the solver's proof stands.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings
from spatialfit.backends.running import Outcome, conclude
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.problem import Problem, bind
from spatialfit.compiler.separable import Separable, separate
from spatialfit.data.loading import table_specs
from spatialfit.descent.linear_part import best_neighbour, solve_at
from spatialfit.errors import DataError, UsageError
from spatialfit.exchange.claims import supported_claim
from spatialfit.exchange.name_map import NameMap, read_name_map
from spatialfit.exchange.solution_files import SolutionFile, read_solution
from spatialfit.geometry.dataset import load_dataset
from spatialfit.storage.provenance import checksum
from spatialfit.threads import one_blas_thread

_INTEGRALITY = 1e-3  # a binary variable this near to 1 is 1 under any usable tolerance


def decode(
    program: Path, solution: Path, data: Mapping[str, Any], bound: float | None
) -> tuple[Outcome, dict[str, Any]]:
    """The fit that a solution file stands for, and the tables that replaced the model's own.

    Args:
        program: The exported program, or its name map.
        solution: The solver's solution file.
        data: By name, tables to read in place of those that the name map records.
        bound: The solver's lower bound, if the user has taken it from the log.

    Raises:
        UsageError: A file cannot be read, or the solution is not one of this program.
        DataError: A table has changed since the export.
    """
    names = read_name_map(program)
    answer = read_solution(solution)
    if bound is not None:
        answer = replace(answer, bound=bound)
    supplied = {**names.files, **data}
    problem = bind(names.model, load_dataset(names.model, supplied))
    _check_data_unchanged(problem, names, program)
    separable = separate(problem, FEW_COLUMNS)
    point = _chosen_point(separable, names, answer)

    with one_blas_thread():
        refit = None if point is None else solve_at(separable, point)
        if refit is None:
            raise UsageError(
                f"{solution} is no solution of {program}: it does not choose one value for each "
                "grid",
                remedy="Give the solver's solution of this very file, solved with its binary "
                "variables.",
            )
        claim = supported_claim(separable, answer, *refit, names.well_scaled)
        # A better neighbour is within the solver's gap, or else it disproves the solver's claim.
        settings = Settings()
        fits = [
            refit,
            solve_at(separable, claim.values),
            best_neighbour(separable, claim.values, settings.monitor),
        ]
        best_values, _ = min(filter(None, fits), key=lambda fit: fit[1])
        claim = replace(claim, values=best_values)
        return conclude(separable, answer.solver, claim, settings, from_grid=True), supplied


def _check_data_unchanged(problem: Problem, names: NameMap, program: Path) -> None:
    for spec in table_specs(names.model):
        table = problem.dataset.tables[spec.name]
        if checksum(names.model, spec, table) != names.checksums[spec.name]:
            remedy = f"Pass the original with --data {spec.name}=FILE, or compile and solve again."
            raise DataError(
                f"{table.origin} has changed since {program} was written", remedy=remedy
            )


def _chosen_point(separable: Separable, names: NameMap, answer: SolutionFile) -> Floats | None:
    """Parameter values at the grid point that the answer picks; None if it picks no single one."""
    binaries = {binary for choice in names.choices for binary in choice}
    has_foreign_binaries = any(
        name.startswith("w_") and name not in binaries for name in answer.values
    )
    if has_foreign_binaries or answer.values.keys().isdisjoint(
        {"one", *names.variables, *binaries}
    ):
        return None
    values = separable.values_at([0] * len(separable.grids))
    for choice in names.choices:
        # Some solvers leave the variables that are 0 out of the file.
        chosen = [w for w in choice if abs(answer.values.get(w, 0) - 1) < _INTEGRALITY]
        if len(chosen) != 1:
            return None
        for (estimate, levels), value in choice[chosen[0]].items():
            values[separable.problem.parameters.position(estimate, levels)] = value
    return values
