"""Free MPS, in the subset on which CPLEX, Gurobi, SCIP, HiGHS, GLPK and CBC agree."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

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


def write(program: Program, path: Path) -> list[Path]:
    sections = (section(program) for section in (_rows, _columns, _limits, _bounds, _quadratic))
    head = [*derived_notes(program, "*"), "NAME spatialfit FREE\n"]
    write_stream(path, chain(head, *sections, ["ENDATA\n"]))
    return [path]


def _rows(program: Program) -> Iterator[str | bytes]:
    yield "ROWS\n N obj\n"
    yield "".join(f" {s} {name}\n" for s, name in zip(program.senses, program.row_names))


def _columns(program: Program) -> Iterator[str | bytes]:
    yield "COLUMNS\n"
    matrix, rows = program.matrix.tocsc(), words([f"{name} " for name in program.row_names])
    edges = [0, *(np.flatnonzero(np.diff(program.binary)) + 1).tolist(), len(program.names)]
    for run, (start, end) in enumerate(zip(edges, edges[1:])):  # noqa: RUF007
        binary, part = program.binary[start], matrix[:, start:end]
        names = [f" {name} " for name in program.names[start:end]]
        # A column's cost opens it. One without entries is declared by its cost, even of 0.
        lengths, costs = np.diff(part.indptr), program.cost[start:end].tolist()
        priced = [f"{name}obj {number(cost)}\n" for name, cost in zip(names, costs)]
        openings = [line + n if cost else n for line, n, cost in zip(priced, names, costs)]
        if binary:
            yield f" M{run} 'MARKER' 'INTORG'\n"
        yield "".join(priced[i] for i in np.flatnonzero(lengths == 0))
        yield from formatted(part, partial(_entries, words(openings + names), rows))
        if binary:
            yield f" N{run} 'MARKER' 'INTEND'\n"


def _entries(starts: Any, rows: Any, column: Ints, place: Ints, row: Ints, value: Floats) -> bytes:
    """`starts` has each column's text for its first entry, and then for its later ones."""
    start = starts.take(column + len(starts) // 2 * (place > 0))
    return joined(start, rows.take(row), numbers(value), "\n")


def _limits(program: Program) -> Iterator[str | bytes]:
    yield "RHS\n"
    limits = zip(program.row_names, program.limits.tolist())
    yield "".join(f" RHS {name} {number(limit)}\n" for name, limit in limits if limit)


def _bounds(program: Program) -> Iterator[str | bytes]:
    yield "BOUNDS\n"
    for name, lower, upper, binary in zip(
        program.names, program.lower.tolist(), program.upper.tolist(), program.binary.tolist()
    ):
        if binary:
            yield f" BV BND {name}\n"
        elif lower == upper:
            yield f" FX BND {name} {number(lower)}\n"
        elif math.isinf(lower) and math.isinf(upper):
            yield f" FR BND {name}\n"
        else:  # the lower bound always, since readers disagree on a negative upper one alone
            yield f" MI BND {name}\n" if math.isinf(lower) else f" LO BND {name} {number(lower)}\n"
            if math.isfinite(upper):
                yield f" UP BND {name} {number(upper)}\n"


def _quadratic(program: Program) -> Iterator[str | bytes]:
    if program.quadratic.any():
        yield "QUADOBJ\n"  # the objective is x'Qx / 2
        for i in np.flatnonzero(program.quadratic):
            yield f" {program.names[i]} {program.names[i]} {number(2 * program.quadratic[i])}\n"
