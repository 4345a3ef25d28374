"""What makes two level labels the same, and the order in which levels are shown."""

import re
import unicodedata

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0*")


def label(value: object) -> str:
    """A cell or literal as a label: 1, "1" and 1.0 agree, while "007" and "1.10" stay as is."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = unicodedata.normalize("NFC", str(value).strip())
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def label_order(text: str) -> tuple[int, float, str]:
    """A sort key: numbers by value, then words."""
    if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text):
        return (0, float(text), text)
    return (1, 0.0, text)
