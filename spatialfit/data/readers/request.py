"""What a model asks of a reader: the columns it needs, and its `with KEY = VALUE` settings."""

from __future__ import annotations

import os
import struct
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from spatialfit.data.roles import ColumnRoles
from spatialfit.data.sheet import heading_key
from spatialfit.errors import DataError, ModelError, Span, suggest

_SETTINGS = (
    "sheet", "layer", "frame", "encoding", "separator", "decimal", "dates", "missing", "keep",
    "crs",
)  # fmt: skip


# What a parser raises on a damaged file. Catching Exception would take a time limit for damage.
_PARSE_ERRORS: tuple[type[Exception], ...] = (
    *(ValueError, LookupError, TypeError, AttributeError, AssertionError, ArithmeticError),
    *(OSError, EOFError, SyntaxError, RuntimeError, zlib.error, struct.error),
)


@dataclass(frozen=True)
class Request:
    """What is wanted of one table's file. Readers use it to find the header and the right sheet.

    Attributes:
        table: The table's name in the model.
        columns: The columns that the model needs.
        span: The table's statement, for errors.
        settings: Each `with KEY = VALUE`, as the value and its span by key. A wrong one raises
            a `ModelError`.
        factors: The columns whose labels the model uses as levels.
        roles: Its other uses of the columns.
    """

    table: str
    columns: Sequence[str]
    span: Span | None = None
    settings: Mapping[str, tuple[str, Span | None]] = field(default_factory=dict)
    factors: Sequence[str] = ()
    roles: ColumnRoles = field(default_factory=ColumnRoles)

    def __post_init__(self) -> None:
        for key, (value, span) in self.settings.items():
            if key not in _SETTINGS:
                remedy = suggest(key, _SETTINGS, "settings")
                raise ModelError(f"unknown setting '{key}'", span, remedy)
            if key == "decimal" and value not in (".", ","):
                raise ModelError(f"'{value}' is no decimal mark", span, 'Write "." or ",".')
            if key == "dates" and value not in ("dmy", "mdy"):
                remedy = 'Write "dmy" if the day comes first, or "mdy" if the month does.'
                raise ModelError(f"'{value}' is no order of dates", span, remedy)
            if key == "separator" and (value == '"' or (len(value) != 1 and value != "tab")):
                remedy = 'Give one character, such as ";" or " ", or "tab".'
                raise ModelError(f"'{value}' is no separator", span, remedy)

    @cached_property
    def column_keys(self) -> frozenset[str]:
        """The `heading_key` of each needed column."""
        return frozenset(map(heading_key, self.columns))

    def setting(self, key: str) -> str | None:
        """The value of a setting; None if the model does not give it."""
        return self.settings[key][0] if key in self.settings else None

    def words(self, key: str) -> tuple[str, ...]:
        """The values of a setting that lists them with `|` between, and its whole text too."""
        value = self.setting(key)
        return tuple(filter(None, dict.fromkeys([value, *value.split("|")]))) if value else ()

    @contextmanager
    def parsing(self, what: str, remedy: str, *others: type[Exception]) -> Iterator[None]:
        """Turn the failure of a library's parser in the block into a `DataError`.

        `what` names the file, and `others` are that library's own exceptions. Ctrl-C and time
        limits pass through.
        """
        earlier = sys.exception()  # one that the caller is handling is no cause of this failure
        parse_errors = (*_PARSE_ERRORS, *others)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and classes that we do not read
                yield
        except parse_errors as error:
            cause: BaseException | None = error
            while cause is not None and cause is not earlier:
                # openpyxl has a bare `except:` that turns Ctrl-C into a TypeError.
                if isinstance(cause, TimeoutError) or not isinstance(cause, Exception):
                    raise cause from None
                cause = cause.__context__
            raise DataError(f"cannot read {what}: {error}", self.span, remedy) from error

    def for_part(self, name: str) -> Request:
        """The same request, for one sheet, layer or data frame."""
        part = (name, None)
        return replace(
            self, settings={**self.settings, "sheet": part, "layer": part, "frame": part}
        )

    def count_named(self, cells: Iterable[object]) -> int:
        """How many of the needed columns a row names."""
        return len(self.column_keys & set(map(heading_key, set(cells))))

    def choose(self, kind: str, names: Sequence[str], candidates: Sequence[str], file: str) -> str:
        """The sheet, layer or data frame to read, out of the `names` in a `file`.

        It is the one that the setting `kind` asks for. Without that, it is the only one of the
        `candidates`, or the only one of them that has the table's name. Otherwise a `DataError`
        asks the user to choose.
        """
        if kind in self.settings:
            wanted, span = self.settings[kind]
            for name in sorted(names, key=lambda name: name != wanted):
                if heading_key(name) == heading_key(wanted):
                    return name
            remedy = suggest(wanted, names, f"{kind}s")
            raise DataError(f"{file} has no {kind} '{wanted}'", span, remedy)
        named_as_table = [
            name for name in candidates if heading_key(name) == heading_key(self.table)
        ]
        if len(remaining := named_as_table or candidates) == 1:
            return remaining[0]
        example = candidates[0]
        raise DataError(
            f"{file} has several {kind}s that could be '{self.table}': {', '.join(candidates)}",
            self.span,
            f'Choose one: with {kind} = "{example}", or --data {self.table}=FILE#{example}.',
        )


def best_scoring(scores: Mapping[str, int]) -> list[str]:
    """The names that share the highest score."""
    return [name for name, score in scores.items() if score == max(scores.values())]


def split_part(path: Path) -> tuple[Path, str | None]:
    """`FILE#PART` as the file and the name of a sheet, layer or frame; None if it names no part.

    A path that exists is taken whole, even if it has a `#`.
    """
    name, _, part = path.name.rpartition("#")
    if name and not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        return path.with_name(name), part
    return path, None
