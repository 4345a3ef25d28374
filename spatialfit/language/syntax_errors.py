"""Turn a failure of Lark's parser into an error in plain words, with a likely remedy."""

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

_TERMINAL_NAMES = {
    "SEMICOLON": "';'", "LPAR": "'('", "RPAR": "')'", "LSQB": "'['", "RSQB": "']'",
    "LBRACE": "'{'", "RBRACE": "'}'", "COMMA": "','", "COLON": "':'", "EQUAL": "'='",
    "DOT": "'.'", "NAME": "a name", "NUMBER": "a number", "STRING": 'text in "quotes"',
}  # fmt: skip
_OPERATORS = {"PLUS", "MINUS", "STAR", "SLASH", "CARET", "AND", "OR", "LESSTHAN", "MORETHAN"}
# What people write who are used to R, Python, AMPL or printed mathematics.
_FOREIGN_SYNTAX = {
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
_FOREIGN_KEYWORDS = {
    "var": "estimate",
    "param": "const",
    "minimise": "minimize",
    "maximise": "maximize",
}


def _accepted(failure: UnexpectedInput) -> set[str]:
    """The names of the grammar's terminals that could have come next."""
    return set(failure.interactive_parser.accepts())


def lacks_semicolon(source: Source, failure: UnexpectedInput, position: int, last_end: int) -> bool:
    """Whether a whole statement ends at `last_end`, and another or the file's end is next."""
    if "SEMICOLON" not in _accepted(failure) or not source.text[:last_end].rstrip(";").strip():
        return False
    following = re.match(r"\w*", source.text[position : position + 20])
    begins = following is not None and following[0] in STATEMENT_WORDS
    return source.text[last_end - 1] != ";" and (position == len(source.text) or begins)


def explain(
    source: Source, failure: UnexpectedInput, position: int, last_end: int, at_start: bool
) -> ModelError:
    """The error for a parse that failed at `position`.

    `last_end` is the end of the last token that was accepted. `at_start` says that the statement
    has no such token.
    """
    text, accepted = source.text, _accepted(failure)
    if lacks_semicolon(source, failure, position, last_end):
        span = Span(source, last_end, last_end + 1)
        return ModelError("this statement has no ';' at its end", span, "Add ';' here.")
    match = re.compile(r"\w+|[<>=!]=|\S").match(text, position)
    if match is None:
        span = Span(source, last_end, last_end + 1)
        return ModelError("the file ends in the middle of a statement", span, _expected(accepted))
    word, span = match[0], Span(source, *match.span())
    if at_start and word[0].isalpha():
        remedy = suggest(_FOREIGN_KEYWORDS.get(word, word), STATEMENT_WORDS, "statements")
        return ModelError(f"no statement begins with '{word}'", span, remedy)
    shown = f"'{word[:40]}'"
    if len(word) == 1 and not (word.isascii() and word.isprintable()):
        shown = f"character U+{ord(word):04X} ({unicodedata.name(word, 'unnamed').lower()})"
    return ModelError(f"unexpected {shown}", span, _remedy(text, position, word, accepted))


def _remedy(text: str, position: int, word: str, accepted: set[str]) -> str:
    """Advice for an unexpected `word`: a common slip, a misspelt keyword, or what is expected."""
    for symbol, advice in _FOREIGN_SYNTAX.items():
        if text.startswith(symbol, position) or text.startswith(symbol, max(position - 1, 0)):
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
    """A sentence that lists what could have come next."""
    if {"NUMBER", "LPAR"} <= accepted:
        return "Expected a number, a name or '(' here."
    options = ["an operator such as *"] if "STAR" in accepted else []
    for name in sorted(accepted - _OPERATORS - {"$END"}):
        if not name.startswith("__") and not (options and name in ("LPAR", "LSQB", "DOT")):
            options.append(_TERMINAL_NAMES.get(name, f"'{name.strip('_').lower()}'"))
    return f"Expected {' or '.join(options)} here."
