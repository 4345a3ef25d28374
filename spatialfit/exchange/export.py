"""Write a program's files, and the map from their generated names to the user's."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.linear_part import solve_feasible
from spatialfit.files import write_text
from spatialfit.formulations.layout import lay_out, obstacle
from spatialfit.formulations.linearization import formulate
from spatialfit.formulations.program import Program
from spatialfit.results.provenance import FORMAT, provenance
from spatialfit.threads import one_blas_thread
from spatialfit.writers import writer_for

# Prices outside this range make CPLEX, SCIP or Gurobi misjudge the small example's optimum.
_SAFE_PRICES = (2.0**-9, 2.0**15)


@dataclass(frozen=True)
class Export:
    files: tuple[Path, ...]
    variables: int
    binaries: int
    rows: int
    warnings: tuple[str, ...]


def name_map_path(program_file: Path) -> Path:
    return program_file.with_name(program_file.name + ".names.json")


def build_program(separable: Separable, formulation: str) -> Program:
    """The program whose optimal objective is the fit's own."""
    if found := obstacle(separable):
        raise found
    with one_blas_thread():
        _, reference = solve_feasible(separable, feasible_point(separable))
        return formulate(lay_out(separable, formulation, reference, exported=True))


def export(problem: Problem, supplied: Mapping[str, Any], path: Path, formulation: str) -> Export:
    write = writer_for(path)
    separable = separate(problem, for_solver=True)
    program = build_program(separable, formulation)
    document = {"format": FORMAT, "formulation": formulation, **_meanings(program)}
    document["well_scaled"] = _SAFE_PRICES[0] <= program.layout.price <= _SAFE_PRICES[1]
    document |= provenance(problem, supplied, path.parent)
    files = write(program, path)
    write_text(name_map_path(path), json.dumps(document, indent=1, ensure_ascii=False) + "\n")

    warnings = list(problem.warnings)
    if separable.automatic:
        names = dict.fromkeys(problem.parameters[p].estimate.name for p in separable.automatic)
        warnings.append(
            f"{', '.join(names)} has no step, so the file holds a coarse automatic grid; "
            "'spatialfit decode' refines its optimum"
        )
    if not document["well_scaled"]:
        warnings.append(
            "the objective is too far from 1 for solvers' absolute tolerances, so their answer "
            "may be wrong and will not decode as optimal; multiply both sides of 'fit' by a "
            "number that brings the response nearer 1, or use 'fit --backend'"
        )
    rows, variables = program.matrix.shape
    binaries = int(program.binary.sum())
    return Export((*files, name_map_path(path)), variables, binaries, rows, tuple(warnings))


def _meanings(program: Program) -> dict[str, Any]:
    layout = program.layout
    separable, parameters = layout.separable, layout.separable.problem.parameters
    estimates = {
        f"p_{p + 1}": {
            "estimate": parameters[p].estimate.name,
            "levels": parameters[p].levels,
            "unit": unit,
        }
        for p, unit in layout.units.items()
    }
    choices = [
        {
            program.names[w]: {
                f"p_{axis + 1}": float(separable.grids[axis][i])
                for axis, i in zip(choice.axes, point)
            }
            for w, point in zip(selectors, choice.indexes)
        }
        for choice, selectors in zip(layout.choices, program.selectors)
    ]
    return {"variables": estimates, "choices": choices}
