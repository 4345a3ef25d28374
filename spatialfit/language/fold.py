"""The one walk over an expression. Values, slopes, intervals and text are each a `Fold`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from spatialfit.language import expressions as e

_Value = TypeVar("_Value")


class Fold(ABC, Generic[_Value]):
    """Gives each distinct node a value, once, from the values of its operands."""

    def __init__(self) -> None:
        self.known: dict[e.Expr, _Value] = {}

    def value(self, expr: e.Expr) -> _Value:
        if expr not in self.known:
            if not isinstance(expr, e.Call | e.If) or self.is_leaf(expr):
                self.known[expr] = self.leaf(expr)
            elif isinstance(expr, e.Call):
                self.known[expr] = self.call(expr, [self.value(arg) for arg in expr.args])
            else:
                self.known[expr] = self.choose(expr, *map(self.value, expr.children))
        return self.known[expr]

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        """Whether to take this operation whole, as one that the data settle can be."""
        return False

    @abstractmethod
    def leaf(self, expr: e.Expr) -> _Value:
        """The value of anything but an operation: a number, a column, an estimate, a sum."""

    @abstractmethod
    def call(self, expr: e.Call, args: list[_Value]) -> _Value: ...

    @abstractmethod
    def choose(self, expr: e.If, test: _Value, then: _Value, otherwise: _Value) -> _Value: ...
