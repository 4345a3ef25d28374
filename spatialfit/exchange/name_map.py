"""Write and read the name map, FILE.names.json, which says what an exported program stands for.

Beside the model's text and the checksums of its data, it has these keys:

- "variables": for each variable p_N, its "estimate" and "levels", the "unit" that it is multiplied
  by to give that estimate, and any "derived_bounds".
- "choices": for each set of binary variables, the grid values of the p_N that each one picks.
- "well_scaled": whether a solver's absolute tolerances can be trusted with the objective.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spatialfit.data.loading import table_specs
from spatialfit.data.stored_levels import match_levels
from spatialfit.language.model import Model
from spatialfit.mip.program import Program
from spatialfit.storage.provenance import FORMAT, provenance, reading, restore_files, restore_model

ParameterKey = tuple[str, tuple[str, ...]]  # an estimate's name, and the labels of one level


@dataclass(frozen=True)
class NameMap:
    """A name map that has been read.

    Attributes:
        model: The model that was compiled.
        files: By table, the file that took the place of the model's own.
        checksums: By table, the checksum of its data.
        variables: The parameter that each variable p_N stands for.
        choices: For each set of binary variables, the values that each one gives to parameters.
        well_scaled: Whether a solver's proof for this program can be trusted.
    """

    model: Model
    files: Mapping[str, Any]
    checksums: Mapping[str, str]
    variables: Mapping[str, ParameterKey]
    choices: list[dict[str, dict[ParameterKey, float]]]
    well_scaled: bool


def name_map_path(program_file: Path) -> Path:
    return program_file.with_name(program_file.name + ".names.json")


def name_map_document(
    program: Program, well_scaled: bool, supplied: Mapping[str, Any], folder: Path
) -> dict[str, Any]:
    """The JSON document for a program in `folder`. `supplied` has the tables that the user gave."""
    return {
        "format": FORMAT,
        "formulation": program.layout.formulation,
        "variables": _variables(program),
        "choices": _choices(program),
        "well_scaled": well_scaled,
        **provenance(program.layout.separable.problem, supplied, folder),
    }


def read_name_map(program_file: Path) -> NameMap:
    """The name map beside a program file, or in that very file if it is a .json.

    Raises:
        UsageError: It is missing or damaged.
    """
    path = program_file if program_file.suffix == ".json" else name_map_path(program_file)
    remedy = "Give the file that 'spatialfit compile' wrote, with its .names.json beside it."
    with reading(path, "a name map", remedy) as document:
        model = restore_model(document, path.parent)
        files = restore_files(document, path.parent)
        checksums = {
            spec.name: document["data"][spec.name]["sha256"] for spec in table_specs(model)
        }
        entries = document["variables"]
        stored = ((entry["estimate"], entry["levels"]) for entry in entries.values())
        model, labels = match_levels(model, stored)
        variables = {
            name: (entry["estimate"], tuple(labels[label] for label in entry["levels"]))
            for name, entry in entries.items()
        }
        choices = [
            {
                binary: {variables[name]: float(value) for name, value in point.items()}
                for binary, point in choice.items()
            }
            for choice in document["choices"]
        ]
        return NameMap(model, files, checksums, variables, choices, bool(document["well_scaled"]))


def _variables(program: Program) -> dict[str, dict[str, Any]]:
    layout = program.layout
    parameters = layout.separable.problem.parameters
    variables: dict[str, dict[str, Any]] = {
        f"p_{p + 1}": {
            "estimate": parameters[p].estimate.name,
            "levels": parameters[p].levels,
            "unit": unit,
        }
        for p, unit in layout.units.items()
    }
    for p, bounds in layout.derived.bounds.items():
        variables[f"p_{p + 1}"]["derived_bounds"] = bounds
    return variables


def _choices(program: Program) -> list[dict[str, dict[str, float]]]:
    grids = program.layout.separable.grids
    return [
        {
            program.names[binary]: {
                f"p_{axis + 1}": float(grids[axis][index])
                for axis, index in zip(choice.axes, point)
            }
            for binary, point in zip(binaries, choice.indexes)
        }
        for choice, binaries in zip(program.layout.choices, program.selectors)
    ]
