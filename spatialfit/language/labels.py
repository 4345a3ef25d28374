"""Normalise labels, so that cells which look alike name the same level, and sort them.

A label is the text that names a level of a categorical column, such as a species. Labels in a model
and in its tables pass through the same functions, and so can be compared as strings.
"""

import re
import unicodedata

_WHOLE_WITH_POINT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0*")  # 12. and 12.00, but not 012.0
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"  # zero-width spaces and direction marks
_DELETE_INVISIBLE = dict.fromkeys(map(ord, _INVISIBLE + "\xad"))  # and the soft hyphen
_R_EXPONENT = re.compile(r"-?[1-9](\.[0-9]+)?e\+(0[5-9]|1[0-5])")  # as R writes round numbers
_MIDNIGHT = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00(:00(\.0+)?)?")
_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
# An apostrophe before + - = or @, unless what follows it is just a signed number.
_FORMULA_ESCAPE = re.compile(
    r"'\s*(?![-+]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$)(?=[-+=@])"
)


def spelling(value: object) -> str:
    """A cell as trimmed text. 1, "1" and 1.0 all give "1", but "007" and "1.10" are unchanged."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = str(value).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).strip(f" \xa0{_INVISIBLE}")
    whole = "." in text and _WHOLE_WITH_POINT.fullmatch(text)
    return whole[1] if whole else text


def label(value: object) -> str:
    """A cell or literal as a label: its `spelling`, with single spaces and nothing invisible.

    R's 1e+05 becomes 100000, and a date loses a time of midnight.
    """
    text = spelling(value)
    if text.isalnum():
        return text
    if _R_EXPONENT.fullmatch(text) and float(text).is_integer():
        return str(int(float(text)))
    if midnight := _MIDNIGHT.fullmatch(text):
        return midnight[1]
    if not text.isascii():
        text = text.translate(_DELETE_INVISIBLE)
    return without_formula_escape(" ".join(text.split()))


def heading_key(heading: object) -> str:
    """A heading for comparison: those that differ only in case or spacing have the same key."""
    return label(heading).casefold()


def without_formula_escape(text: str) -> str:
    """Remove the leading apostrophe that keeps a spreadsheet from taking `+N` for a formula."""
    escape = text.startswith("'") and _FORMULA_ESCAPE.match(text)
    return text[escape.end() :] if escape else text


def label_order(text: str) -> tuple[int, float, str]:
    """A sort key: numbers by value, then words."""
    if _NUMERAL.fullmatch(text):
        return (0, float(text), text)
    return (1, 0.0, text)
