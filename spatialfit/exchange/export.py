"""Export a model as a mixed-integer program, in the format that the file's name asks for."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.descent.incumbent import good_start
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError
from spatialfit.exchange.name_map import name_map_document, name_map_path
from spatialfit.files import write_text
from spatialfit.mip.big_m import derive_bounds, has_wide_bounds
from spatialfit.mip.known_fit import known_fit
from spatialfit.mip.layout import DerivedBounds, Layout
from spatialfit.mip.linearization import formulate
from spatialfit.mip.obstacles import obstacle
from spatialfit.mip.program import Program
from spatialfit.mip.scaling import lay_out
from spatialfit.mip.writers import AMPL_SUFFIX, writer_for
from spatialfit.monitor import Monitor
from spatialfit.threads import one_blas_thread

# With an objective factor outside this range, CPLEX, SCIP or Gurobi misjudge the small example.
_SAFE_FACTORS = (2.0**-9, 2.0**15)
_MOST_LISTED = 6  # derived bounds in a warning, which should fit a few lines; the name map has all


@dataclass(frozen=True)
class Export:
    """The files that were written, the name map last, and the size of their program."""

    files: tuple[Path, ...]
    variables: int
    binaries: int
    rows: int
    warnings: tuple[Diagnostic, ...]


def export(problem: Problem, supplied: Mapping[str, Any], path: Path, formulation: str) -> Export:
    """Write a problem's program to `path`, and its name map beside it.

    `supplied` has the tables that the user gave in place of the model's own, which the name map
    records.

    Raises:
        UsageError: The format is unknown, or cannot hold the criterion.
        ModelError: The model cannot be written as a mixed-integer program.
    """
    write = writer_for(path)
    separable = separate(problem, FEW_COLUMNS)
    if error := obstacle(separable):
        raise error
    _check_format(problem, path)
    program = build_program(separable, formulation)
    document = name_map_document(program, _well_scaled(program.layout), supplied, path.parent)
    files = write(program, path)
    write_text(name_map_path(path), json.dumps(document, indent=1, ensure_ascii=False) + "\n")
    return Export(
        files=(*files, name_map_path(path)),
        variables=len(program.names),
        binaries=int(program.binary.sum()),
        rows=len(program.row_names),
        warnings=(*problem.warnings, *_diagnostics(program.layout)),
    )


def build_program(separable: Separable, formulation: str) -> Program:
    """The program to export: its optimal objective is the fit's own, with no scale."""
    if error := obstacle(separable):
        raise error
    with one_blas_thread():
        separable = separable.keeping()
        rough_values, rough_objective = known_fit(separable, None)
        layout = lay_out(separable, formulation, rough_objective, exported=True)
        if not has_wide_bounds(layout, rough_values, rough_objective):
            return formulate(layout)
        del layout  # free its columns before more are made
        # The better the known fit, the tighter the bounds, so they are worth a local search.
        monitor = Monitor()
        values, objective = known_fit(separable, good_start(separable, monitor))
        derived = derive_bounds(separable, values, objective, monitor)
        layout = lay_out(separable, formulation, rough_objective, exported=True, derived=derived)
        return formulate(layout)


def program_for_counting(separable: Separable, formulation: str) -> Program:
    """A program whose size can be counted, but which must never be solved.

    No bounds are derived, as that can be slow: a parameter that lacks one is put within -1 to 1.
    """
    parameters = separable.problem.parameters
    placeholders = {}
    for p in separable.solved.tolist():
        given = parameters.lower[p], parameters.upper[p]
        if np.isinf(given).any():
            placeholders[p] = float(np.clip(-1, *given)), float(np.clip(1, *given))
    derived = DerivedBounds(placeholders)
    with one_blas_thread():
        _, objective = known_fit(separable, None)
        return formulate(lay_out(separable, formulation, objective, exported=True, derived=derived))


def _check_format(problem: Problem, path: Path) -> None:
    """Refuse a curved loss, unless it has a formula and the file is AMPL's."""
    criterion = problem.model.criterion
    if criterion.quadratic or criterion.prices:
        return
    has_formula = criterion.formula(problem.misfit.link) is not None
    if has_formula and path.suffix.lower() == AMPL_SUFFIX:
        return
    remedy = "'spatialfit fit --backend highs' solves it as linear programs, as others can."
    if has_formula:
        remedy = f"AMPL's format can: end the name in {AMPL_SUFFIX}.\n{remedy}"
    raise UsageError(
        f"{path.name} cannot hold the {criterion.wording}, which is neither linear nor quadratic",
        remedy=remedy,
    )


def _well_scaled(layout: Layout) -> bool:
    """Whether solvers can be trusted with the objective. A curved loss has no factor to upset."""
    return layout.loss.curved or _SAFE_FACTORS[0] <= layout.objective_factor <= _SAFE_FACTORS[1]


def _diagnostics(layout: Layout) -> Iterator[Diagnostic]:
    parameters = layout.separable.problem.parameters
    if automatic := layout.separable.automatic:
        names = dict.fromkeys(parameters[p].estimate.name for p in automatic)
        yield Diagnostic(
            "export-coarse-grid",
            f"{', '.join(names)} has no step, so the file holds a coarse automatic grid",
            "'spatialfit decode' refines its optimum.",
        )
    if derived := layout.derived.bounds:
        ranges = [
            f"{parameters[p].name} in [{low:.4g}, {high:.4g}]" for p, (low, high) in derived.items()
        ]
        listed = ", ".join(ranges[:_MOST_LISTED])
        if len(ranges) > _MOST_LISTED:
            listed += f", and {len(ranges) - _MOST_LISTED} more"
        yield Diagnostic(
            "export-derived-bounds",
            f"the file has bounds derived from the data: {listed}. "
            "An optimum is proven to meet them, for this data only",
            "Compile again for other data.",
        )
    if not _well_scaled(layout):
        yield Diagnostic(
            "export-badly-scaled",
            "the objective is too far from 1 for solvers' absolute tolerances, so their answer "
            "may be wrong and will not decode as optimal",
            "Multiply both sides of 'fit' by a number that brings the response nearer 1, or use "
            "'fit --backend'.",
        )
