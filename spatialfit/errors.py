"""Errors that say where the fault is, what it is and what to do about it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_EXCERPT_WIDTH = 120  # characters of a long line that a wide terminal shows without wrapping


@dataclass(frozen=True)
class Source:
    """The text of one model file, under the name that messages show."""

    name: str
    text: str


@dataclass(frozen=True, repr=False)
class Span:
    """The characters `start` up to `end` of a source."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        """The spanned text on one line, without its line breaks."""
        return " ".join(self.source.text[self.start : self.end].split())

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def __repr__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def excerpt(self) -> str:
        """The span's first line with carets under it."""
        offset = self.column - 1
        line = self.source.text[self.start - offset :].partition("\n")[0]
        skipped = max(0, offset - _EXCERPT_WIDTH + 20)
        line = printable(line[skipped:][:_EXCERPT_WIDTH])
        offset -= skipped
        width = max(1, min(self.end - self.start, len(line) - offset))
        return f"    {line}\n    {' ' * offset}{'^' * width}"


class SpatialfitError(Exception):
    """A fault the user can act on. The command line exits with `exit_code`."""

    exit_code = 2

    def __init__(self, message: str, span: Span | None = None, remedy: str | None = None) -> None:
        super().__init__(message, span, remedy)
        self.message = message
        self.span = span
        self.remedy = remedy
        self.mistakes: Sequence[SpatialfitError] = ()  # if this error lists several

    def __str__(self) -> str:
        lines = (
            [f"{self.span}: {self.message}", self.span.excerpt()] if self.span else [self.message]
        )
        return "\n".join([*lines, self.remedy] if self.remedy else lines)


class ModelError(SpatialfitError):
    """A mistake in a model file."""


class DataError(SpatialfitError):
    """A table that cannot be read, or does not hold what the model needs."""


class UsageError(SpatialfitError):
    """A wrong flag or argument."""


class BackendError(SpatialfitError):
    """A backend that is missing, or cannot take this model."""


class InfeasibleError(SpatialfitError):
    """Bounds and constraints that no estimates can meet."""


class SolverError(SpatialfitError):
    """A failure to solve that is no fault of the model, the data or the flags."""

    exit_code = 1


def raise_all(errors: Sequence[SpatialfitError]) -> None:
    """Raise the errors, if any, as one error of the first one's class."""
    single = [each for error in errors for each in error.mistakes or [error]]
    distinct = list({str(error): error for error in single}.values())
    if len(distinct) == 1:
        raise distinct[0]
    if distinct:
        listing = "\n\n".join(map(str, distinct))
        joined = type(distinct[0])(f"{len(distinct)} mistakes\n\n{listing}")
        joined.mistakes = distinct
        raise joined


def suggest(word: str, choices: Iterable[str], what: str = "names") -> str:
    """A remedy for an unknown word: the nearest choice, or else the list of choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold()[:200], by_folded, n=1)
    if near:
        return f"Did you mean '{by_folded[near[0]]}'?"
    if not by_folded:
        return f"There are no {what}."
    return f"The {what} are: {some(list(by_folded.values()), 20)}."


def some(items: Sequence[object], most: int = 10) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """'1 point', '2 points'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def many(count: int) -> str:
    """A count that may be astronomical."""
    return f"{count:,}" if count < 10**12 else f"about 1e{len(str(count)) - 1}"


def printable(text: str) -> str:
    """Users' text with a space for each line break or control character."""
    return "".join(character if character.isprintable() else " " for character in text)
