"""The checksum of a table, as saved fits and name maps of format 1 record it.

Users have stored these, so the text that is hashed must not follow changes in how labels are
read: it keeps a label's inner spaces, and counts `nat` as missing.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spatialfit.data.cells import read_numbers, spellings

if TYPE_CHECKING:
    from spatialfit.data.table import Sheet


def checksum(sheet: Sheet, positions: Sequence[int]) -> str:
    digest = hashlib.sha256()
    for position in positions:
        numbers = sheet.numbers(position)
        if sheet.markers.codes():  # hashed as numbers, unless they are spelled as the setting is
            cells = sheet.cells(position)
            numbers = read_numbers(cells, sheet.decimal, lambda: sheet.usual_mark, sheet.markers)
        if numbers.unreadable.any():
            texts, rows = spellings(sheet.cells(position), sheet.has_decimal_comma)
            absent = sheet.markers.absent(texts)
            texts = ["" if skip or t.casefold() == "nat" else t for t, skip in zip(texts, absent)]
            digest.update("\0".join(np.array(texts, dtype=object)[rows]).encode())
        else:
            values = numbers.values + 0.0
            digest.update(np.where(np.isnan(values), np.inf, values).astype("<f8").tobytes())
    return digest.hexdigest()
