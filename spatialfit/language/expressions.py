"""The expression tree. Nodes are immutable and compare by structure, whatever their spans."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from spatialfit.errors import Span


@dataclass(frozen=True, eq=False)
class Expr:
    span: Span | None = field(default=None, kw_only=True, repr=False)

    @property
    def children(self) -> tuple[Expr, ...]:
        return ()

    @cached_property
    def refs(self) -> frozenset[Ref]:
        """Every mention of an estimate."""
        return frozenset().union(*(child.refs for child in self.children))

    @cached_property
    def estimates(self) -> frozenset[str]:
        return frozenset(ref.name for ref in self.refs)

    @cached_property
    def has_sum(self) -> bool:
        return isinstance(self, Sum) or any(child.has_sum for child in self.children)

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The tables whose rows the value varies with, and "" if it varies with a pair."""
        return frozenset().union(*(child.inputs for child in self.children))

    @property
    def is_data(self) -> bool:
        """Whether the rows at hand settle the value."""
        return not self.refs and not self.has_sum

    @cached_property
    def size(self) -> int:
        return 1 + sum(child.size for child in self.children)

    @cached_property
    def depth(self) -> int:
        return 1 + max((child.depth for child in self.children), default=0)

    def walk(self) -> Iterator[Expr]:
        """This node and each distinct node below it, parents first."""
        seen: set[Expr] = set()
        stack: list[Expr] = [self]
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                yield node
                stack.extend(reversed(node.children))

    @cached_property
    def _key(self) -> tuple[object, ...]:
        names: tuple[str, ...] = self.__match_args__
        return (type(self), *(getattr(self, name) for name in names))

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Expr) and self._hash == other._hash and self._key == other._key

    def __getstate__(self) -> dict[str, Any]:
        # Hashes of strings differ between processes, so nothing cached may travel.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Number(Expr):
    value: float


@dataclass(frozen=True, eq=False)
class Text(Expr):
    value: str


@dataclass(frozen=True, eq=False)
class Column(Expr):
    table: str
    name: str

    @cached_property
    def inputs(self) -> frozenset[str]:
        return frozenset([self.table])


@dataclass(frozen=True, eq=False)
class OfPair(Expr):
    """A number that belongs to a pair."""

    @cached_property
    def inputs(self) -> frozenset[str]:
        return frozenset([""])


@dataclass(frozen=True, eq=False)
class Distance(OfPair):
    pass


@dataclass(frozen=True, eq=False)
class PairVariable(OfPair):
    """One of `PAIR_VARIABLES`, such as `bearing`."""

    name: str


@dataclass(frozen=True, eq=False)
class Measure(OfPair):
    """The length or area that a pair stands for, or 1, times its neighbourhood's density."""


@dataclass(frozen=True, eq=False)
class Lookup(Expr):
    """A `const` with one value for each level of a column."""

    name: str
    column: Column
    values: tuple[tuple[str, float], ...]
    default: float | None

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column,)


@dataclass(frozen=True, eq=False)
class Ref(Expr):
    """An estimate: the one for the named `levels`, or for the current row's levels of `per`."""

    name: str
    per: tuple[Column, ...] = ()
    levels: tuple[str, ...] = ()

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.per

    @cached_property
    def refs(self) -> frozenset[Ref]:
        return frozenset([self])


@dataclass(frozen=True, eq=False)
class Same(Expr):
    """Whether a column holds the same label as another column, a text or a number."""

    column: Column
    other: Column | Text | Number

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column, self.other)


@dataclass(frozen=True, eq=False)
class Missing(Expr):
    column: Column

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column,)


@dataclass(frozen=True, eq=False)
class Call(Expr):
    """An operator or function from `operations`. `a - b` is `+` of `a` and `neg` of `b`."""

    function: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
class If(Expr):
    condition: Expr
    then: Expr
    otherwise: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.condition, self.then, self.otherwise)


@dataclass(frozen=True, eq=False)
class Within(Expr):
    """Whether a pair is within a radius, allowing for the rounding of its coordinates."""

    radius: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.radius,)

    @cached_property
    def inputs(self) -> frozenset[str]:
        return self.radius.inputs | {""}


@dataclass(frozen=True)
class Neighbourhood:
    """Which pairs a sum can reach. `where` is the part of its condition that the data settle.

    `word` is what the user wrote; a mean is its "mean" divided by its "weights". For all but a
    "sum", `density` is a factor of the object that the pairs' measure includes, and `columns`
    are the object's columns in the whole integral or mean.
    """

    table: str
    radius: Expr | None
    where: Expr | None
    nearest: int | None = None
    word: str = "sum"
    density: Expr | None = None
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Sum(Expr):
    """A sum over a neighbourhood. Any condition on estimates is an `If` inside `body`."""

    over: Neighbourhood
    body: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        parts = (self.over.radius, self.over.where, self.over.density, self.body)
        return tuple(part for part in parts if part is not None)

    @cached_property
    def summand(self) -> Expr:
        """What each pair adds: the body, or 0 beyond a radius that is being estimated."""
        radius = self.over.radius
        if radius is None or not radius.refs:
            return self.body
        return If(Within(radius), self.body, ZERO)


ZERO = Number(0.0)
ONE = Number(1.0)


def call(function: str, *args: Expr) -> Call:
    return Call(function, args)


def chain(function: str, operands: Sequence[Expr], empty: Expr) -> Expr:
    """The operands joined by `+`, `*`, `and` or `or`, or `empty` if there are none."""
    if len(operands) > 1:
        return Call(function, tuple(operands))
    return operands[0] if operands else empty


def operands(function: str, expr: Expr) -> list[Expr]:
    """The inverse of `chain`: nested uses of one operator, flattened."""
    if isinstance(expr, Call) and expr.function == function:
        return [operand for arg in expr.args for operand in operands(function, arg)]
    return [expr]
