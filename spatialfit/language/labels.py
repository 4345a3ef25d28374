"""What makes two level labels the same, and the order in which levels are shown."""

import re
import unicodedata

_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0*")
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
_UNSEEN = dict.fromkeys(map(ord, _INVISIBLE + "\xad"))
_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_GUARDED = re.compile(r"'\s*(?![-+]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$)(?=[-+=@])")


def spelling(value: object) -> str:
    """A cell's text, with its inner spaces: 1, "1" and 1.0 agree, but "007" and "1.10" stay."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = str(value).strip()
    text = (
        text if text.isascii() else unicodedata.normalize("NFC", text).strip(f" \xa0{_INVISIBLE}")
    )
    whole = "." in text and _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def label(value: object) -> str:
    """A cell or literal as a label: its spelling, less the differences that no one can see."""
    text = spelling(value)
    if text.isalnum():
        return text
    return unguarded(" ".join((text if text.isascii() else text.translate(_UNSEEN)).split()))


def unguarded(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking `+N` for a formula."""
    guard = text.startswith("'") and _GUARDED.match(text)
    return text[guard.end() :] if guard else text


def label_order(text: str) -> tuple[int, float, str]:
    """A sort key: numbers by value, then words."""
    if _NUMERAL.fullmatch(text):
        return (0, float(text), text)
    return (1, 0.0, text)
