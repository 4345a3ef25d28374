"""Write a program in the LP format: the subset on which six solvers' readers agree.

They are CPLEX, Gurobi, SCIP, HiGHS, GLPK and CBC. One function gives the text of each section.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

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

_TERMS_PER_LINE = 6  # some 200 characters, which an editor can still show
_RELATIONS = {"E": "=", "L": "<=", "G": ">="}


def write(program: Program, path: Path) -> list[Path]:
    """Write the program, compressed if `path` ends in .gz, and return that one file."""
    sections = _objective(program), _rows(program), _bounds(program), _binaries(program)
    write_stream(path, chain(*sections, ["End\n"]))
    return [path]


def _objective(program: Program) -> Iterator[str]:
    yield f"\\ Written by spatialfit: the {program.layout.formulation} formulation\n"
    yield from derived_bounds_comments(program, "\\")
    yield "Minimize\n"
    # Readers disagree on a constant term, so it is the cost of the fixed variable `one`.
    yield f" obj: {format_number(program.cost[0])} {program.names[0]}\n"
    for i in np.flatnonzero(program.cost[1:]) + 1:
        yield f" + {format_number(program.cost[i])} {program.names[i]}\n"
    if program.quadratic.any():
        squares = np.flatnonzero(program.quadratic)
        terms = (f"{format_number(2 * program.quadratic[i])} {program.names[i]}^2" for i in squares)
        yield " + [ " + "\n + ".join(terms) + " ] / 2\n"


def _rows(program: Program) -> Iterator[str | bytes]:
    yield "Subject To\n"
    row_count = len(program.row_names)
    row_lengths = np.diff(program.matrix.indptr)
    # What comes before a term: its row's name if it is the first, and else nothing or a new line.
    prefixes = string_array([f" {name}:" for name in program.row_names] + ["", "\n  "])
    nothing, new_line = row_count, row_count + 1
    # What comes after a term: its row's right-hand side if it is the last, and else nothing.
    right_sides = [
        f" {_RELATIONS[sense]} {format_number(limit)}\n"
        for sense, limit in zip(program.senses, program.limits.tolist())
    ]
    suffixes = string_array([*right_sides, ""])
    signs = string_array([" + ", " - "])
    names = string_array([f" {name}" for name in program.names])

    def format_terms(row: Ints, place: Ints, column: Ints, value: Floats) -> bytes:
        separator = np.where(place % _TERMS_PER_LINE == 0, new_line, nothing)
        return concatenate(
            prefixes.take(np.where(place == 0, row, separator)),
            signs.take((value < 0).astype(np.intp)),
            format_numbers(np.abs(value)),
            names.take(column),
            suffixes.take(np.where(place == row_lengths[row] - 1, row, nothing)),
        )

    yield from format_matrix(program.matrix, format_terms)


def _bounds(program: Program) -> Iterator[str]:
    yield "Bounds\n"
    for i in np.flatnonzero(~program.binary):
        name, lower, upper = program.names[i], program.lower[i], program.upper[i]
        if lower == upper:
            yield f" {name} = {format_number(lower)}\n"
        elif math.isinf(upper):
            yield f" {name} free\n" if math.isinf(lower) else f" {name} >= {format_number(lower)}\n"
        else:  # both sides, since an upper bound alone leaves the lower one at 0
            yield f" {format_number(lower)} <= {name} <= {format_number(upper)}\n"


def _binaries(program: Program) -> Iterator[str]:
    if program.binary.any():
        yield "Binaries\n"
        yield from (f" {program.names[i]}\n" for i in np.flatnonzero(program.binary))
