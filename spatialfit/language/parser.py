"""Parse model text into statements, with Lark's LALR parser.

Lark stops at the first syntax error. To report the others too, a text that fails is cut at its
semicolons and each statement is parsed alone (panic-mode error recovery).
"""

from __future__ import annotations

import os
import re
import sys
from functools import cache
from pathlib import Path

from lark import Lark, Token, Tree, UnexpectedInput
from lark.exceptions import VisitError

from spatialfit.errors import ModelError, Source, Span
from spatialfit.language.builder import StatementBuilder
from spatialfit.language.syntax import BrokenStatement, Statement
from spatialfit.language.syntax_errors import STATEMENT_WORDS, explain, lacks_semicolon
from spatialfit.resources import GRAMMAR

_MAX_ERRORS = 20  # each costs a parse, and after so many the file is probably no model
# A comment, a string, or any other character that is not a space. It needs no valid syntax.
_LEXEME = re.compile(r"""#[^\n]*|"[^"\n]*"|'[^'\n]*'|[^\s]""")
_NEXT_STATEMENT = re.compile(rf"(?m)^[ \t]*(?:{'|'.join(STATEMENT_WORDS)})\s+[\w\"]")


@cache
def _lark() -> Lark:
    grammar = GRAMMAR.read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", propagate_positions=True, cache=_cache_file())


def _cache_file() -> str | bool:
    """Where Lark caches its parse tables, which take longer to build than most fits take.

    False, which turns the cache off, if this user has no folder for it.
    """
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spatialfit"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return False
    return str(folder / f"parser-{sys.implementation.cache_tag}")


def parse(source: Source) -> tuple[list[Statement], list[ModelError]]:
    """The statements of a source and its syntax errors. Bad text gives a `BrokenStatement`."""
    try:
        return _build(source, _lark().parse(source.text))
    except UnexpectedInput:
        pass
    lexemes = [m.span() for m in _LEXEME.finditer(source.text) if not m[0].startswith("#")]
    ends = [end for start, end in lexemes if source.text[start:end] == ";"]
    statements: list[Statement] = []
    errors: list[ModelError] = []
    start = 0
    for end in [*ends, len(source.text)]:
        while start < end and len(errors) < _MAX_ERRORS:
            start = _parse_statement(source, start, end, lexemes, statements, errors)
    if len(errors) >= _MAX_ERRORS:
        rest = tuple(re.findall(r"\w+", source.text[start:]))
        statements.append(BrokenStatement(Span(source, start, start), rest))
    return statements, errors


def _parse_statement(
    source: Source,
    start: int,
    end: int,
    lexemes: list[tuple[int, int]],
    statements: list[Statement],
    errors: list[ModelError],
) -> int:
    """Parse the text from `start` to `end`, and add to `statements` and `errors`.

    `lexemes` holds the start and end of everything but spaces and comments. The result is the
    position to resume from, which is before `end` if another statement seems to begin there.
    """
    text = source.text
    try:
        # The leading spaces make Lark's positions those of the whole text.
        parsed, new_errors = _build(source, _lark().parse(" " * start + text[start:end]))
    except UnexpectedInput as failure:
        at_end = getattr(getattr(failure, "token", None), "type", "") == "$END"
        position = end if at_end else failure.pos_in_stream or 0
        before = [lexeme for lexeme in lexemes if start <= lexeme[0] < position]
        last_end = before[-1][1] if before else start
        errors.append(explain(source, failure, position, last_end, at_start=not before))
        if lacks_semicolon(source, failure, position, last_end):
            parsed, new_errors = _build(
                source, _lark().parse(" " * start + text[start:last_end] + ";")
            )
            end = position
        else:
            following = _NEXT_STATEMENT.search(text, position + 1, end)
            end = following.start() if following else end
            words = re.findall(r"\w+", re.sub(r"#[^\n]*", "", text[start:end]))
            parsed = [BrokenStatement(Span(source, start, end), tuple(words[:2]))]
            new_errors = []
    statements += parsed
    errors += new_errors
    return end


def _build(source: Source, tree: Tree[Token]) -> tuple[list[Statement], list[ModelError]]:
    """The statements of a parse tree, and the mistakes that only building them reveals."""
    statements: list[Statement] = []
    errors: list[ModelError] = []
    for child in tree.children:
        assert isinstance(child, Tree)
        try:
            statements.append(StatementBuilder(source).transform(child))
        except VisitError as wrapped:
            if not isinstance(wrapped.orig_exc, ModelError):
                raise
            errors.append(wrapped.orig_exc)
            span = Span(source, child.meta.start_pos, child.meta.end_pos)
            statements.append(BrokenStatement(span, tuple(re.findall(r"\w+", span.text)[:2])))
    return statements, errors
