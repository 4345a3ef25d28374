"""What a model asks of a reader: the columns it needs, and its `with KEY = VALUE` settings."""

from __future__ import annotations

import struct
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from spatialfit.data.table import heading_key
from spatialfit.errors import DataError, ModelError, Span, suggest

_SETTINGS = ("sheet", "layer", "frame", "encoding", "separator", "decimal", "missing", "keep")


# What a parser raises on a damaged file. Not Exception, which would take a time limit for damage.
_DAMAGE: tuple[type[Exception], ...] = (
    *(ValueError, LookupError, TypeError, AttributeError, AssertionError, ArithmeticError),
    *(OSError, EOFError, SyntaxError, RuntimeError, zlib.error, struct.error),
)


@dataclass(frozen=True)
class Request:
    table: str
    columns: Sequence[str]
    span: Span | None = None
    settings: Mapping[str, tuple[str, Span | None]] = field(default_factory=dict)
    factors: Sequence[str] = ()  # the columns whose labels are levels, where `none` is one

    def __post_init__(self) -> None:
        for key, (value, span) in self.settings.items():
            if key not in _SETTINGS:
                remedy = suggest(key, _SETTINGS, "settings")
                raise ModelError(f"unknown setting '{key}'", span, remedy)
            if key == "decimal" and value not in (".", ","):
                raise ModelError(f"'{value}' is no decimal mark", span, 'Write "." or ",".')
            if key == "separator" and (value == '"' or (len(value) != 1 and value != "tab")):
                remedy = 'Give one character, such as ";" or " ", or "tab".'
                raise ModelError(f"'{value}' is no separator", span, remedy)

    def setting(self, key: str) -> str | None:
        return self.settings[key][0] if key in self.settings else None

    def words(self, key: str) -> tuple[str, ...]:
        """A setting that may list several values, with `|` between them."""
        value = self.setting(key)
        return tuple(filter(None, dict.fromkeys([value, *value.split("|")]))) if value else ()

    @contextmanager
    def parsing(self, what: str, remedy: str, *others: type[Exception]) -> Iterator[None]:
        """Run a library's parser. Its failure becomes a clear error; an interruption passes."""
        earlier, damage = sys.exception(), (*_DAMAGE, *others)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and classes that we do not read
                yield
        except damage as error:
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

    def hits(self, cells: Iterable[object]) -> int:
        """How many of the needed columns a row names."""
        return len(set(map(heading_key, self.columns)) & set(map(heading_key, set(cells))))

    def choose(self, kind: str, names: Sequence[str], fitting: Sequence[str], file: str) -> str:
        """The sheet or layer to read: the one asked for, or else the only one that fits."""
        if kind in self.settings:
            wanted, span = self.settings[kind]
            for name in sorted(names, key=lambda name: name != wanted):
                if heading_key(name) == heading_key(wanted):
                    return name
            remedy = suggest(wanted, names, f"{kind}s")
            raise DataError(f"{file} has no {kind} '{wanted}'", span, remedy)
        namesakes = [name for name in fitting if heading_key(name) == heading_key(self.table)]
        if len(candidates := namesakes or fitting) == 1:
            return candidates[0]
        raise DataError(
            f"{file} has several {kind}s that could be '{self.table}': {', '.join(fitting)}",
            self.span,
            f'Choose one: with {kind} = "{fitting[0]}", or --data {self.table}=FILE#{fitting[0]}.',
        )
