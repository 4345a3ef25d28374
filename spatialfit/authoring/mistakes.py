"""Check the tables of a model that does not load, so that `check` lists all mistakes at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table
from spatialfit.errors import Span, SpatialfitError
from spatialfit.language import syntax
from spatialfit.language.expressions import Column, Expr
from spatialfit.language.parser import parse
from spatialfit.language.sources import read_source


def table_mistakes(path: Path, supplied: Mapping[str, Any]) -> list[SpatialfitError]:
    """An error for each table that cannot be read, and each column that a table lacks.

    Only the statements of the model at `path` that parse are looked at.
    """
    statements: list[syntax.Statement] = []
    with suppress(SpatialfitError):
        statements = parse(read_source(path))[0]
    columns = list(_columns(statements))
    errors: list[SpatialfitError] = []
    for statement in statements:
        if not isinstance(statement, syntax.TableStatement):
            continue
        clauses = statement.clauses
        used = [column for column in columns if column.table == statement.name]
        source = supplied.get(statement.name)
        if source is None and "from" in clauses:
            source = path.parent / clauses["from"].value
        if source is None:
            continue
        with_clause = clauses["with"].value if "with" in clauses else {}
        settings = {key: (clause.value, clause.span) for key, clause in with_clause.items()}
        try:
            wanted = ["x", "y", *(column.name for column in used)]
            request = Request(statement.name, wanted, statement.span, settings)
            table = Table.whole(statement.name, read_sheet(source, request))
        except SpatialfitError as error:
            errors.append(error)
            continue
        for column in dict.fromkeys(used):
            try:
                table.position(column.name, column.span)
            except SpatialfitError as error:
                errors.append(error)
    return errors


def _columns(part: object) -> Iterator[Column]:
    """Every column that is named anywhere within a part of the syntax tree."""
    if isinstance(part, Expr):
        yield from (node for node in part.walk() if isinstance(node, Column))
    elif isinstance(part, list | tuple | dict):
        for item in part.values() if isinstance(part, dict) else part:
            yield from _columns(item)
    elif is_dataclass(part) and not isinstance(part, Span):
        yield from _columns([getattr(part, field.name) for field in fields(part)])
