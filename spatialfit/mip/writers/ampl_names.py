"""Users' words made harmless for AMPL as parts of identifiers and as set members."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from spatialfit.errors import printable

_MEMBER_BYTES = 90  # GLPK's translator stops at 100


def _distinct(words: Iterable[str], joint: str) -> list[str]:
    taken: dict[str, None] = {}
    for word in words:
        unique, count = word, 1
        while unique in taken:
            count += 1
            unique = f"{word}{joint}{count}"
        taken[unique] = None
    return list(taken)


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct ASCII stems. Templates put a prefix before each, so none is a reserved word."""
    plain = (unicodedata.normalize("NFKD", name) for name in names)
    return _distinct((re.sub(r"[^A-Za-z0-9_]", "", name)[:60] or "x" for name in plain), "_")


def quoted(text: str) -> str:
    return "'" + printable(text).replace("'", "''") + "'"


def members(labels: Iterable[str]) -> list[str]:
    """Distinct quoted members: unquoted, 01 would equal 1."""
    short = (printable(x).encode()[:_MEMBER_BYTES].decode(errors="ignore") for x in labels)
    return [quoted(label) for label in _distinct(short, " #")]
