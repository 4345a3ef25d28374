"""Write a program in free MPS: the subset on which six solvers' readers agree.

They are CPLEX, Gurobi, SCIP, HiGHS, GLPK and CBC. One function gives the text of each section.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.mip.program import Program
from spatialfit.mip.writers.formatting import (
    concatenate,
    derived_bounds_comments,
    format_matrix,
    format_number,
    format_numbers,
    string_array,
    write_stream,
)


def write(program: Program, path: Path) -> list[Path]:
    """Write the program, compressed if `path` ends in .gz, and return that one file."""
    sections = [
        section(program) for section in (_rows, _columns, _right_sides, _bounds, _quadratic)
    ]
    head = [*derived_bounds_comments(program, "*"), "NAME spatialfit FREE\n"]
    write_stream(path, chain(head, *sections, ["ENDATA\n"]))
    return [path]


def _rows(program: Program) -> Iterator[str | bytes]:
    yield "ROWS\n N obj\n"
    yield "".join(f" {sense} {name}\n" for sense, name in zip(program.senses, program.row_names))


def _columns(program: Program) -> Iterator[str | bytes]:
    yield "COLUMNS\n"
    matrix = program.matrix.tocsc()
    row_names = string_array([f"{name} " for name in program.row_names])
    # Markers enclose each run of binary variables, so the columns are written run by run.
    changes = (np.flatnonzero(np.diff(program.binary)) + 1).tolist()
    for run, (start, end) in enumerate(pairwise([0, *changes, len(program.names)])):
        columns = matrix[:, start:end]
        names = [f" {name} " for name in program.names[start:end]]
        costs = program.cost[start:end].tolist()
        cost_lines = [f"{name}obj {format_number(cost)}\n" for name, cost in zip(names, costs)]
        # A column's first entry comes after a line with its cost, unless that is 0.
        openings = [
            line + name if cost else name for line, name, cost in zip(cost_lines, names, costs)
        ]
        if program.binary[start]:
            yield f" M{run} 'MARKER' 'INTORG'\n"
        # A column without entries is declared by its cost, even a cost of 0.
        yield "".join(cost_lines[i] for i in np.flatnonzero(np.diff(columns.indptr) == 0))
        prefixes = string_array(openings + names)
        yield from format_matrix(columns, partial(_format_entries, prefixes, row_names))
        if program.binary[start]:
            yield f" N{run} 'MARKER' 'INTEND'\n"


def _format_entries(
    prefixes: Any, row_names: Any, column: Ints, place: Ints, row: Ints, value: Floats
) -> bytes:
    """A line for each entry. The first half of `prefixes` is for each column's first entry."""
    prefix = prefixes.take(np.where(place == 0, column, column + len(prefixes) // 2))
    return concatenate(prefix, row_names.take(row), format_numbers(value), "\n")


def _right_sides(program: Program) -> Iterator[str | bytes]:
    yield "RHS\n"
    limits = zip(program.row_names, program.limits.tolist())
    yield "".join(f" RHS {name} {format_number(limit)}\n" for name, limit in limits if limit)


def _bounds(program: Program) -> Iterator[str | bytes]:
    yield "BOUNDS\n"
    for name, lower, upper, binary in zip(
        program.names, program.lower.tolist(), program.upper.tolist(), program.binary.tolist()
    ):
        if binary:
            yield f" BV BND {name}\n"
        elif lower == upper:
            yield f" FX BND {name} {format_number(lower)}\n"
        elif math.isinf(lower) and math.isinf(upper):
            yield f" FR BND {name}\n"
        else:  # the lower bound always, since readers disagree on a negative upper one alone
            yield (
                f" MI BND {name}\n"
                if math.isinf(lower)
                else f" LO BND {name} {format_number(lower)}\n"
            )
            if math.isfinite(upper):
                yield f" UP BND {name} {format_number(upper)}\n"


def _quadratic(program: Program) -> Iterator[str | bytes]:
    if program.quadratic.any():
        yield "QUADOBJ\n"  # the objective is x'Qx / 2
        for i in np.flatnonzero(program.quadratic):
            name = program.names[i]
            yield f" {name} {name} {format_number(2 * program.quadratic[i])}\n"
