"""What the solvers' adapters share: their abilities, the user's options, and rows as algebra."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from spatialfit.backends.mixed_integer import LINEAR_PROGRAMS, QUADRATIC_PROGRAMS
from spatialfit.errors import UsageError
from spatialfit.mip.program import Program

# Values for `SolverBackend.solves`.
LINEAR = frozenset({LINEAR_PROGRAMS, "constraints"})
LINEAR_AND_QUADRATIC = LINEAR | {QUADRATIC_PROGRAMS}

_RELATIONS = {"E": operator.eq, "L": operator.le, "G": operator.ge}


def bad_option(solver: str, key: str, value: str, example: str) -> UsageError:
    """The error for an option that a solver refuses. `example` is one that it accepts."""
    return UsageError(
        f"{solver} does not accept --option {key}={value}",
        remedy=f"Use the solver's own parameter names, such as --option {example}.",
    )


def matches_any(key: str, patterns: str) -> bool:
    """Whether an option's key, in any case, matches one of some patterns.

    `patterns` are in lower case, with white space between them and * for any characters.
    """
    return any(fnmatchcase(key.lower(), pattern) for pattern in patterns.split())


def finite_or_none(bound: float) -> float | None:
    """A variable's bound, for a library that takes None for a missing one."""
    return bound if math.isfinite(bound) else None


def algebraic_rows(
    program: Program, variables: Sequence[Any], add_up: Callable[[Iterable[Any]], Any]
) -> Iterator[Any]:
    """Each row as a constraint of a library whose `variables` overload arithmetic.

    `add_up` is that library's function for a sum.
    """
    for index, (sense, limit) in enumerate(zip(program.senses, program.limits.tolist())):
        left_side = add_up(value * variables[column] for column, value in zip(*program.row(index)))
        yield _RELATIONS[sense](left_side, limit)
