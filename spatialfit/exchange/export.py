"""Write a program's files, and the map from their generated names to the user's."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spatialfit.backends.feasibility import feasible_point, infeasible
from spatialfit.backends.refit import refit
from spatialfit.backends.running import one_blas_thread
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.files import write_text
from spatialfit.formulations.layout import lay_out, obstacle
from spatialfit.formulations.linearization import formulate
from spatialfit.formulations.program import Program
from spatialfit.results.provenance import FORMAT, provenance
from spatialfit.writers import writer_for

_PLAIN_SCALES = (1e-5, 1e9)  # objectives for each point that solvers' tolerances suit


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
        start = refit(separable, separable.values_at(feasible_point(separable)))
        if start is None:
            raise infeasible(separable)
        return formulate(lay_out(separable, formulation, start[1]), true_objective=True)


def export(problem: Problem, supplied: Mapping[str, Any], path: Path, formulation: str) -> Export:
    write = writer_for(path)
    separable = separate(problem, for_solver=True)
    program = build_program(separable, formulation)
    document = {"format": FORMAT, "formulation": formulation, **_meanings(program)}
    document |= provenance(problem, supplied, path.parent)
    files = write(program, path)
    write_text(name_map_path(path), json.dumps(document, indent=1, ensure_ascii=False) + "\n")

    warnings = [*problem.model.warnings, *problem.dataset.warnings, *problem.warnings]
    if separable.automatic:
        names = dict.fromkeys(problem.parameters[p].estimate.name for p in separable.automatic)
        warnings.append(
            f"{', '.join(names)} has no step, so the file holds a coarse automatic grid; "
            "'spatialfit decode' refines its optimum"
        )
    if not _PLAIN_SCALES[0] < program.layout.scale < _PLAIN_SCALES[1]:
        warnings.append(
            f"the objective is about {program.layout.scale:.0e} a point, which solvers' absolute "
            "tolerances do not suit; measure the response in a unit that brings it nearer 1"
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
