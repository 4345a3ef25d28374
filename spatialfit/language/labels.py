"""What makes two level labels the same, and the order in which levels are shown."""

import re
import unicodedata

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0*")
_INVISIBLE = " \xa0\u200b\u200e\u200f\u2060\ufeff"
_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def label(value: object) -> str:
    """A cell or literal as a label: 1, "1" and 1.0 agree, while "007" and "1.10" stay as is."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = str(value).strip()
    text = text if text.isascii() else unicodedata.normalize("NFC", text).strip(_INVISIBLE)
    whole = "." in text and _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def label_order(text: str) -> tuple[int, float, str]:
    """A sort key: numbers by value, then words."""
    if _NUMERAL.fullmatch(text):
        return (0, float(text), text)
    return (1, 0.0, text)
