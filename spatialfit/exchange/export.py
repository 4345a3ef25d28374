"""Write a program's files, and the map from their generated names to the user's."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.descent.incumbent import good_start
from spatialfit.errors import UsageError
from spatialfit.files import write_text
from spatialfit.mip.big_m import derive_bounds, has_wide_bounds
from spatialfit.mip.known_fit import known_fit
from spatialfit.mip.layout import Derived, lay_out
from spatialfit.mip.linearization import formulate
from spatialfit.mip.obstacles import obstacle
from spatialfit.mip.program import Program
from spatialfit.mip.writers import CURVED_SUFFIX, writer_for
from spatialfit.monitor import Monitor
from spatialfit.storage.provenance import FORMAT, provenance
from spatialfit.threads import one_blas_thread

# Prices outside this range make CPLEX, SCIP or Gurobi misjudge the small example's optimum.
_SAFE_PRICES = (2.0**-9, 2.0**15)
_LISTED = 6  # derived bounds in a warning, which should fit a few lines; the name map has all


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
        separable, monitor = separable.keeping(), Monitor()
        rough = known_fit(separable, None)
        layout = lay_out(separable, formulation, rough[1], True)
        if not has_wide_bounds(layout, *rough):
            return formulate(layout)
        del layout
        known = known_fit(separable, good_start(separable, monitor))
        derived = derive_bounds(separable, *known, monitor)
        return formulate(lay_out(separable, formulation, rough[1], True, derived))


def sketch_program(separable: Separable, formulation: str) -> Program:
    """A program to count, never to solve: its missing bounds are placeholders."""
    parameters = separable.problem.parameters
    boxes = {p: (parameters.lower[p], parameters.upper[p]) for p in separable.solved.tolist()}
    bounds = {
        p: (float(np.clip(-1, *box)), float(np.clip(1, *box)))
        for p, box in boxes.items()
        if np.isinf(box).any()
    }
    with one_blas_thread():
        reference = known_fit(separable, None)[1]
        return formulate(lay_out(separable, formulation, reference, True, Derived(bounds)))


def _check_format(problem: Problem, path: Path) -> None:
    criterion = problem.model.criterion
    if criterion.quadratic or criterion.prices:
        return
    written = criterion.formula(problem.misfit.link) is not None
    if not (written and path.suffix.lower() == CURVED_SUFFIX):
        remedy = "'spatialfit fit --backend highs' solves it as linear programs, as others can."
        raise UsageError(
            f"{path.name} cannot hold the {criterion.wording}, which is neither linear nor "
            "quadratic",
            remedy=f"AMPL's format can: end the name in {CURVED_SUFFIX}.\n" * written + remedy,
        )


def export(problem: Problem, supplied: Mapping[str, Any], path: Path, formulation: str) -> Export:
    write = writer_for(path)
    separable = separate(problem, FEW_COLUMNS)
    if found := obstacle(separable):
        raise found
    _check_format(problem, path)
    program = build_program(separable, formulation)
    layout = program.layout
    document = {"format": FORMAT, "formulation": formulation, **_meanings(program)}
    priced = _SAFE_PRICES[0] <= layout.price <= _SAFE_PRICES[1]
    document["well_scaled"] = priced or layout.loss.curved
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
    if derived := layout.derived.bounds:
        ranges = [
            f"{problem.parameters[p].name} in [{low:.4g}, {high:.4g}]"
            for p, (low, high) in derived.items()
        ]
        more = f", and {len(ranges) - _LISTED} more" if len(ranges) > _LISTED else ""
        warnings.append(
            f"the file has bounds derived from the data: {', '.join(ranges[:_LISTED])}{more}. "
            "An optimum is proven to meet them, for this data only"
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
    estimates: dict[str, dict[str, Any]] = {
        f"p_{p + 1}": {
            "estimate": parameters[p].estimate.name,
            "levels": parameters[p].levels,
            "unit": unit,
        }
        for p, unit in layout.units.items()
    }
    for p, bounds in layout.derived.bounds.items():
        estimates[f"p_{p + 1}"]["derived_bounds"] = bounds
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
