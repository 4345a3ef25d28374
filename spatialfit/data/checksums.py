"""The checksum of a table's columns, which shows whether data changed after a fit or an export.

Saved fits and the name maps of exports (format 1) store it. So the bytes that are hashed must
stay the same even if labels come to be read differently. That is why this file does not use
`Sheet.labels`: here a label keeps its inner spaces, and `nat` always counts as missing.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.cells import read_numbers, spellings
from spatialfit.data.roles import ColumnRoles
from spatialfit.data.sheet import Sheet


def checksum(sheet: Sheet, positions: Sequence[int]) -> str:
    """The SHA-256 of these columns, in hexadecimal. One with any text in it is hashed as text."""
    digest = hashlib.sha256()
    sheet = sheet.with_roles(ColumnRoles())  # dates stay text, and float32 keeps all its digits
    rules = sheet.missing_rules
    for position in positions:
        numbers = sheet.numbers(position)
        if rules.numeric_codes():
            # With the code -9999, only that spelling is hashed as missing, and not -9999.00.
            cells = sheet.cells(position)
            numbers = read_numbers(cells, sheet.decimal, lambda: sheet.usual_mark, rules)
        if numbers.unreadable.any():
            texts, inverse = spellings(sheet.cells(position), sheet.has_decimal_comma)
            texts = [
                "" if is_missing or text.casefold() == "nat" else text
                for text, is_missing in zip(texts, rules.are_missing(texts))
            ]
            digest.update("\0".join(np.array(texts, dtype=object)[inverse]).encode())
        else:
            digest.update(canonical_bytes(numbers.values))
    return digest.hexdigest()


def canonical_bytes(values: Floats) -> bytes:
    """Numbers as the same bytes on any machine: little-endian, with 0 for -0 and inf for NaN."""
    return np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes()
