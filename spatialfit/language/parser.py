"""Parse model text into statements, going on past a mistake so as to find the next one."""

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

_MOST_MISTAKES = 20  # each costs a parse, and after so many the file is probably no model
_PIECES = re.compile(r"""#[^\n]*|"[^"\n]*"|'[^'\n]*'|[^\s]""")
_NEXT_STATEMENT = re.compile(rf"(?m)^[ \t]*(?:{'|'.join(STATEMENT_WORDS)})\s+[\w\"]")


@cache
def _lark() -> Lark:
    grammar = GRAMMAR.read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", propagate_positions=True, cache=_tables_file())


def _tables_file() -> str | bool:
    """Building the parse tables takes longer than most fits, so Lark keeps them for this user."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spatialfit"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return False
    return str(folder / f"parser-{sys.implementation.cache_tag}")


def parse(source: Source) -> tuple[list[Statement], list[ModelError]]:
    """The statements of a source, and its syntax errors."""
    marks = [m.span() for m in _PIECES.finditer(source.text) if not m[0].startswith("#")]
    ends = [end for start, end in marks if source.text[start:end] == ";"]
    try:
        return _build(source, _lark().parse(source.text))
    except UnexpectedInput:
        pass
    statements: list[Statement] = []
    errors: list[ModelError] = []
    start = 0
    for end in [*ends, len(source.text)]:
        while start < end and len(errors) < _MOST_MISTAKES:
            start = _parse_one(source, start, end, marks, statements, errors)
    if len(errors) >= _MOST_MISTAKES:
        rest = tuple(re.findall(r"\w+", source.text[start:]))
        statements.append(BrokenStatement(Span(source, start, start), rest))
    return statements, errors


def _parse_one(
    source: Source,
    start: int,
    end: int,
    marks: list[tuple[int, int]],
    statements: list[Statement],
    errors: list[ModelError],
) -> int:
    """Add what `start` to `end` holds to the two lists, and return where to go on from."""
    text = source.text
    try:
        found, faults = _build(source, _lark().parse(" " * start + text[start:end]))
    except UnexpectedInput as fault:
        at_end = getattr(getattr(fault, "token", None), "type", "") == "$END"
        position = end if at_end else fault.pos_in_stream or 0
        before = [mark for mark in marks if start <= mark[0] < position]
        last = before[-1][1] if before else start
        errors.append(explain(source, fault, position, last, first=not before))
        if lacks_semicolon(source, fault, position, last):
            found, faults = _build(source, _lark().parse(" " * start + text[start:last] + ";"))
            end = position
        else:
            following = _NEXT_STATEMENT.search(text, position + 1, end)
            end = following.start() if following else end
            words = re.findall(r"\w+", re.sub(r"#[^\n]*", "", text[start:end]))
            found, faults = [BrokenStatement(Span(source, start, end), tuple(words[:2]))], []
    statements += found
    errors += faults
    return end


def _build(source: Source, tree: Tree[Token]) -> tuple[list[Statement], list[ModelError]]:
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
