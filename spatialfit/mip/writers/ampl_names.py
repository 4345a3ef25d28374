"""Turn the user's names and labels into identifiers and set members that AMPL accepts."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from spatialfit.errors import printable

_MEMBER_BYTES = 90  # GLPK's translator stops at 100


def _distinct(words: Iterable[str], separator: str) -> list[str]:
    """The words in order, where one that is already taken gets a number after it."""
    taken: dict[str, None] = {}
    for word in words:
        unique, count = word, 1
        while unique in taken:
            count += 1
            unique = f"{word}{separator}{count}"
        taken[unique] = None
    return list(taken)


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct ASCII stems. Templates put a prefix before each, so none is a reserved word."""
    plain = (unicodedata.normalize("NFKD", name) for name in names)
    return _distinct((re.sub(r"[^A-Za-z0-9_]", "", name)[:60] or "x" for name in plain), "_")


def quoted(text: str) -> str:
    """The text as an AMPL string on one line."""
    return "'" + printable(text).replace("'", "''") + "'"


def members(labels: Iterable[str]) -> list[str]:
    """Distinct members of an AMPL set. They are quoted, or else 01 would equal 1."""
    short = (printable(label).encode()[:_MEMBER_BYTES].decode(errors="ignore") for label in labels)
    return [quoted(label) for label in _distinct(short, " #")]
