"""The nodes of an expression tree, after every name in it has been resolved.

A model predicts a value at each point from sums over the objects near it. Outside a `Sum` an
expression has one value for each point. Inside, it has one for each pair of a point and an object.

Nodes are immutable. Two are equal if they have the same structure, wherever they were written.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from spatialfit.errors import Span

PAIR = ""  # in `Expr.inputs`, the pair itself; no table can have this name


@dataclass(frozen=True, eq=False)
class Expr:
    """A node of an expression. `span` is where it was written; None if it was generated."""

    span: Span | None = field(default=None, kw_only=True, repr=False)

    @property
    def children(self) -> tuple[Expr, ...]:
        """The nodes directly below this one."""
        return ()

    @cached_property
    def refs(self) -> frozenset[Ref]:
        """Every reference to an estimate, in this node or below it."""
        return frozenset().union(*(child.refs for child in self.children))

    @cached_property
    def estimates(self) -> frozenset[str]:
        """The names of the estimates that the value depends on."""
        return frozenset(ref.name for ref in self.refs)

    @cached_property
    def has_sum(self) -> bool:
        """Whether this node or one below it is a `Sum`."""
        return isinstance(self, Sum) or any(child.has_sum for child in self.children)

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The names of the tables whose rows it uses, and `PAIR` if it uses a pair's geometry."""
        return frozenset().union(*(child.inputs for child in self.children))

    @cached_property
    def is_data(self) -> bool:
        """Whether it has no estimate and no sum, so one row or pair gives its value."""
        return not self.refs and not self.has_sum

    @cached_property
    def size(self) -> int:
        """The number of nodes, counting a repeated subexpression each time."""
        return 1 + sum(child.size for child in self.children)

    @cached_property
    def depth(self) -> int:
        """The number of nodes on the longest path down to a leaf."""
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
        """What equality compares: the class and the positional fields, so not `span`."""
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
        # Hashes of strings differ between processes, so cached values must not be pickled.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Number(Expr):
    """A numeric constant."""

    value: float


@dataclass(frozen=True, eq=False)
class Text(Expr):
    """A quoted label. It has no numeric value, and can only be compared."""

    value: str


@dataclass(frozen=True, eq=False)
class Column(Expr):
    """`table.name`: a column of the points or of a table of objects."""

    table: str
    name: str

    @cached_property
    def inputs(self) -> frozenset[str]:
        return frozenset([self.table])


@dataclass(frozen=True, eq=False)
class PairQuantity(Expr):
    """A geometric quantity of a pair of a point and an object."""

    @cached_property
    def inputs(self) -> frozenset[str]:
        return frozenset([PAIR])


@dataclass(frozen=True, eq=False)
class Distance(PairQuantity):
    """`distance`: from the point to the object."""


@dataclass(frozen=True, eq=False)
class PairVariable(PairQuantity):
    """A quantity named in `pair_variables.PAIR_VARIABLES`, such as `bearing`."""

    name: str


@dataclass(frozen=True, eq=False)
class Measure(PairQuantity):
    """A pair's quadrature weight in an integral.

    It is the length or area that the pair stands for (1 for an object that has neither), times the
    `density` of its `Neighbourhood`.
    """


@dataclass(frozen=True, eq=False)
class Lookup(Expr):
    """A `const` with one value for each level of a column.

    `values` holds (level, number) pairs. `default` is the number after `else`, if there is one.
    """

    name: str
    column: Column
    values: tuple[tuple[str, float], ...]
    default: float | None

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column,)


@dataclass(frozen=True, eq=False)
class Ref(Expr):
    """A reference to an estimate.

    An estimate declared with `per` has a value for each level of those columns. Either `per` lists
    the columns, and each row takes the value for its own levels, or `levels` names one value, as in
    `b["oak"]`. Both are empty for an estimate with a single value.
    """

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
class SameLabel(Expr):
    """Whether a column holds the same label as another column, a text or a number."""

    column: Column
    other: Column | Text | Number

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column, self.other)


@dataclass(frozen=True, eq=False)
class Missing(Expr):
    """`missing(column)`: 1 where the cell has no value, and 0 elsewhere."""

    column: Column

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.column,)


@dataclass(frozen=True, eq=False)
class EdgeDensity(Expr):
    """`edge(of)`: half the length of a cell's sides across which `of` changes, over its area."""

    of: Expr

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.of,)


@dataclass(frozen=True, eq=False)
class Call(Expr):
    """An operator or function of `operations`, applied to `args`.

    `+`, `*`, `and` and `or` take two or more arguments. `a - b` is stored as `a + neg(b)`.
    """

    function: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
class If(Expr):
    """`if condition then ... else ...`. Any number but 0 is true."""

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
        return self.radius.inputs | {PAIR}


@dataclass(frozen=True)
class Neighbourhood:
    """The pairs that a sum runs over. Sums with equal neighbourhoods share their pairs.

    Attributes:
        table: The name of the objects' table.
        radius: The expression after `within`, which may hold estimates; None for no limit.
        where: The part of the `where` condition that holds no estimate.
        nearest: How many of the nearest objects count; None for all.
        word: The kind of sum. "sum" and "integral" are as written. A `mean(...)` is a ratio of
            two integrals, whose kinds are "mean" (above) and "weights" (below).
        density: In an integral, a factor that depends only on the object. It has been moved out
            of the body and into the pairs' `Measure`.
        columns: In an integral, the objects' columns in the whole `integral(...)` or `mean(...)`
            that it came from.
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
    """`function(*args)` as a node."""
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
