"""The LP format, in the subset on which CPLEX, Gurobi, SCIP, HiGHS, GLPK and CBC agree."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.mip.program import Program
from spatialfit.mip.writers.stream import (
    derived_notes,
    formatted,
    joined,
    number,
    numbers,
    words,
    write_stream,
)

_TERMS_A_LINE = 6  # some 200 characters, which an editor can still show
_RELATIONS = {"E": "=", "L": "<=", "G": ">="}


def write(program: Program, path: Path) -> list[Path]:
    sections = _objective(program), _rows(program), _bounds(program), _binaries(program)
    write_stream(path, chain(*sections, ["End\n"]))
    return [path]


def _objective(program: Program) -> Iterator[str]:
    yield f"\\ Written by spatialfit: the {program.layout.formulation} formulation\n"
    yield from derived_notes(program, "\\")
    yield "Minimize\n"
    # Readers disagree on a constant term, so it is the cost of the fixed variable `one`.
    yield f" obj: {number(program.cost[0])} {program.names[0]}\n"
    for i in np.flatnonzero(program.cost[1:]) + 1:
        yield f" + {number(program.cost[i])} {program.names[i]}\n"
    if program.quadratic.any():
        squares = np.flatnonzero(program.quadratic)
        terms = (f"{number(2 * program.quadratic[i])} {program.names[i]}^2" for i in squares)
        yield " + [ " + "\n + ".join(terms) + " ] / 2\n"


def _rows(program: Program) -> Iterator[str | bytes]:
    yield "Subject To\n"
    count, lengths = len(program.row_names), np.diff(program.matrix.indptr)
    starts = words([f" {name}:" for name in program.row_names] + ["", "\n  "])
    limits = zip(program.senses, program.limits.tolist())
    ends = words([f" {_RELATIONS[sense]} {number(limit)}\n" for sense, limit in limits] + [""])
    signs, names = words([" + ", " - "]), words([f" {name}" for name in program.names])

    def terms(row: Ints, place: Ints, column: Ints, value: Floats) -> bytes:
        return joined(
            starts.take(np.where(place == 0, row, count + (place % _TERMS_A_LINE == 0))),
            signs.take((value < 0).astype(np.intp)),
            numbers(np.abs(value)),
            names.take(column),
            ends.take(np.where(place == lengths[row] - 1, row, count)),
        )

    yield from formatted(program.matrix, terms)


def _bounds(program: Program) -> Iterator[str]:
    yield "Bounds\n"
    for i in np.flatnonzero(~program.binary):
        name, lower, upper = program.names[i], program.lower[i], program.upper[i]
        if lower == upper:
            yield f" {name} = {number(lower)}\n"
        elif math.isinf(upper):
            yield f" {name} free\n" if math.isinf(lower) else f" {name} >= {number(lower)}\n"
        else:  # both sides, since an upper bound alone leaves the lower one at 0
            yield f" {number(lower)} <= {name} <= {number(upper)}\n"


def _binaries(program: Program) -> Iterator[str]:
    if program.binary.any():
        yield "Binaries\n"
        yield from (f" {program.names[i]}\n" for i in np.flatnonzero(program.binary))
