"""Say in plain words why the parser stopped."""

from __future__ import annotations

import difflib
import re
import unicodedata

from lark import UnexpectedInput

from spatialfit.errors import ModelError, Source, Span, suggest

STATEMENT_WORDS = (
    "objects", "points", "const", "estimate", "let", "form", "import", "fit", "subject", "minimize",
    "maximize",
)  # fmt: skip

_SHOWN = {
    "SEMICOLON": "';'", "LPAR": "'('", "RPAR": "')'", "LSQB": "'['", "RSQB": "']'",
    "LBRACE": "'{'", "RBRACE": "'}'", "COMMA": "','", "COLON": "':'", "EQUAL": "'='",
    "DOT": "'.'", "NAME": "a name", "NUMBER": "a number", "STRING": 'text in "quotes"',
}  # fmt: skip
_OPERATORS = {"PLUS", "MINUS", "STAR", "SLASH", "CARET", "AND", "OR", "LESSTHAN", "MORETHAN"}
_HABITS = {
    "**": "Write a power with ^.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "//": "Start a comment with #.",
    "$": "Name a column as table.column.",
    "~": "Write the model as: fit DATA = MODEL;",
    "<>": "Write != for 'is not equal to'.",
    "≤": "Write <=.",
    "≥": "Write >=.",
    "≠": "Write !=.",
    "—": "Write a plain minus sign: -.",
    ":=": "Write = alone.",
}
_AMPL_WORDS = {"var": "estimate", "param": "const", "minimise": "minimize", "maximise": "maximize"}


def _accepted(fault: UnexpectedInput) -> set[str]:
    return set(fault.interactive_parser.accepts())


def lacks_semicolon(source: Source, fault: UnexpectedInput, position: int, last: int) -> bool:
    """Whether a whole statement ends at `last`, with another or the end of the file next."""
    if "SEMICOLON" not in _accepted(fault) or not source.text[:last].rstrip(";").strip():
        return False
    following = re.match(r"\w*", source.text[position : position + 20])
    begins = following is not None and following[0] in STATEMENT_WORDS
    return source.text[last - 1] != ";" and (position == len(source.text) or begins)


def explain(
    source: Source, fault: UnexpectedInput, position: int, last: int, first: bool
) -> ModelError:
    """The error for a parse that failed at `position`, the last good token ending at `last`."""
    text, accepted = source.text, _accepted(fault)
    if lacks_semicolon(source, fault, position, last):
        span = Span(source, last, last + 1)
        return ModelError("this statement has no ';' at its end", span, "Add ';' here.")
    match = re.compile(r"\w+|[<>=!]=|\S").match(text, position)
    if match is None:
        span = Span(source, last, last + 1)
        return ModelError("the file ends in the middle of a statement", span, _expected(accepted))
    word, span = match[0], Span(source, *match.span())
    if first and word[0].isalpha():
        remedy = suggest(_AMPL_WORDS.get(word, word), STATEMENT_WORDS, "statements")
        return ModelError(f"no statement begins with '{word}'", span, remedy)
    shown = f"'{word[:40]}'"
    if len(word) == 1 and not (word.isascii() and word.isprintable()):
        shown = f"character U+{ord(word):04X} ({unicodedata.name(word, 'unnamed').lower()})"
    return ModelError(f"unexpected {shown}", span, _remedy(text, position, word, accepted))


def _remedy(text: str, position: int, word: str, accepted: set[str]) -> str:
    for habit, advice in _HABITS.items():
        if text.startswith(habit, position) or text.startswith(habit, max(position - 1, 0)):
            return advice
    after_operand = re.search(r"""[\w)\]"']\s*$""", text[max(position - 80, 0) : position])
    if word in "\"'“‘„":
        closed = word in text[position + 1 :].partition("\n")[0]
        return _expected(accepted) if closed else "Close the quotes on the same line."
    if word == "=" and after_operand and "_STEP" not in accepted:
        return "Compare with ==."
    if word in ("<", "<=", ">", ">=", "==", "!=") and after_operand:
        return "Write one comparison at a time, as in: a < b and b < c."
    if word == "!":
        return "Write 'not'."
    if word == "." and after_operand:
        return 'Put a column name with dots in quotes, as in: trees."dbh.cm".'
    if word == "if":
        return "Put brackets around it: (if ... then ... else ...)."
    keywords = [name.strip("_").lower() for name in accepted if name.startswith("_")]
    near = difflib.get_close_matches(word.lower()[:40], keywords, n=1, cutoff=0.65)
    if near and "ANON" not in near[0].upper():
        return f"Did you mean '{near[0]}'?"
    return _expected(accepted)


def _expected(accepted: set[str]) -> str:
    if {"NUMBER", "LPAR"} <= accepted:
        return "Expected a number, a name or '(' here."
    options = ["an operator such as *"] if "STAR" in accepted else []
    for name in sorted(accepted - _OPERATORS - {"$END"}):
        if not name.startswith("__") and not (options and name in ("LPAR", "LSQB", "DOT")):
            options.append(_SHOWN.get(name, f"'{name.strip('_').lower()}'"))
    return f"Expected {' or '.join(options)} here."
