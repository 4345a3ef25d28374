"""A fold over an expression: compute a result for each node from the results for its operands.

Numeric values, derivatives, intervals and printed text are each a subclass of `Fold`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from spatialfit.language import expressions as e

_Value = TypeVar("_Value")


class Fold(ABC, Generic[_Value]):
    """Evaluates expressions from the leaves up. A subclass says what a value is.

    `known` caches the value of each node, so equal subexpressions are evaluated once.
    """

    def __init__(self) -> None:
        self.known: dict[e.Expr, _Value] = {}

    def value(self, expr: e.Expr) -> _Value:
        """The value of `expr`."""
        if (found := self.known.get(expr)) is None:
            if not isinstance(expr, (e.Call, e.If)) or self.is_leaf(expr):
                found = self.leaf(expr)
            elif isinstance(expr, e.Call):
                found = self.call(expr, list(map(self.value, expr.args)))
            else:
                found = self.choose(expr, *map(self.value, expr.children))
            self.known[expr] = found
        return found

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        """Whether to pass this operation whole to `leaf`, without evaluating its operands."""
        return False

    @abstractmethod
    def leaf(self, expr: e.Expr) -> _Value:
        """The value of a number, column, estimate or sum, or of what `is_leaf` accepts."""

    @abstractmethod
    def call(self, expr: e.Call, args: list[_Value]) -> _Value:
        """The value of an operator or function, from those of its arguments."""

    @abstractmethod
    def choose(self, expr: e.If, test: _Value, then: _Value, otherwise: _Value) -> _Value:
        """The value of an `if`, from those of its condition and both branches."""
