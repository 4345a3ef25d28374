"""Read a model file, the files it imports, and the installed form libraries."""

from __future__ import annotations

import codecs
import os
import posixpath
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from spatialfit.errors import ModelError, Source, Span, raise_all
from spatialfit.language import limits, syntax
from spatialfit.language.parser import parse
from spatialfit.plugins import load_plugin, registered

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 160)}


def decode(raw: bytes) -> tuple[str, str | None]:
    """Text as any editor saves it, and the name of its code page if that had to be assumed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding), None
    except UnicodeDecodeError:
        # Windows-1252, with its five unused bytes kept apart so that no two labels merge.
        return raw.decode("latin-1").translate(_WINDOWS_1252), "Windows-1252"


def read_source(path: Path, span: Span | None = None) -> Source:
    """A model file as saved by any editor. `span` is the `import` that asked for it."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        remedy = "Check the path; an import is relative to the file that has it." if span else None
        raise ModelError(f"cannot read {path}: {reason}", span, remedy) from error
    _check_size(str(path), len(raw))
    text, _ = decode(raw)
    if "\0" in text:
        raise ModelError(f"{path} is not a text file", span, "Save the model as plain UTF-8 text.")
    return make_source(str(path), text)


def make_source(name: str, text: str) -> Source:
    _check_size(name, len(text))
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return Source(name, text.replace("\r\n", "\n").replace("\r", "\n"))


def _check_size(name: str, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise ModelError(
            f"{name} is larger than the limit for a model file, {limits.FILE_BYTES:,} bytes",
            remedy="Check that this is the model and not a table; data belongs in tables.",
        )


class Gatherer:
    """Collects the statements of a file and of all that it imports, each file once.

    With `stored` (text by path from `folder`), imports come from there and not from disk.
    """

    def __init__(self, folder: Path, stored: Mapping[str, str] | None = None) -> None:
        self.statements: list[syntax.Statement] = []
        self.errors: list[ModelError] = []
        self.imports: dict[str, str] = {}
        self._folder = folder
        self._stored = stored
        self._seen: set[str] = set()

    def gather(self, source: Source) -> None:
        self._add(source, (Path(source.name).name,))

    def _add(self, source: Source, trail: tuple[str, ...]) -> None:
        statements, errors = parse(source)
        self.errors += errors
        shared = syntax.FormStatement | syntax.ConstStatement | syntax.BrokenStatement
        for statement in statements:
            if isinstance(statement, syntax.ImportStatement):
                try:
                    self._import(statement, trail)
                except ModelError as error:
                    self.errors.append(error)
                    self.statements.append(syntax.BrokenStatement(statement.span, ("import",)))
            elif len(trail) == 1 or isinstance(statement, shared):
                self.statements.append(statement)

    def _identity(self, key: str) -> str:
        return key if self._stored is not None else os.path.realpath(self._folder / key)

    def _import(self, statement: syntax.ImportStatement, trail: tuple[str, ...]) -> None:
        relative = statement.path.replace("\0", "")
        key = posixpath.normpath(posixpath.join(posixpath.dirname(trail[-1]), relative))
        identity = self._identity(key)
        if identity in map(self._identity, trail):
            cycle = " -> ".join([*trail, key])
            remedy = "Move what they share into a third file."
            raise ModelError(f"the imports form a cycle: {cycle}", statement.span, remedy)
        if identity in self._seen:
            self.imports.setdefault(key, "")
            return
        if len(self._seen) + 1 >= limits.FILES:
            message = f"the model imports more than the limit of {limits.FILES} files"
            raise ModelError(message, statement.span, "Merge some of them.")
        self._seen.add(identity)
        if self._stored is None:
            source = read_source(self._folder / key, statement.span)
        elif key in self._stored:
            source = make_source(key, self._stored[key])
        else:
            raise ModelError(f"{key} was not stored with the model", statement.span)
        self.imports[key] = source.text
        self._add(source, (*trail, key))


@cache
def library(name: str) -> tuple[syntax.Definition, ...]:
    """The forms and constants of one installed library, whose entry point gives its path."""
    target = load_plugin("forms", name)
    path = Path(str(target() if callable(target) else target))
    gatherer = Gatherer(path.parent)
    gatherer.gather(read_source(path))
    raise_all(gatherer.errors)
    kinds = syntax.FormStatement | syntax.ConstStatement
    return tuple(s for s in gatherer.statements if isinstance(s, kinds))


def library_forms() -> dict[str, tuple[str, syntax.FormStatement]]:
    """Every installed form by name, with its library. Ours keep their names in a clash."""
    forms: dict[str, tuple[str, syntax.FormStatement]] = {}
    for name in sorted(registered("forms"), key=lambda name: name != "spatialfit"):
        for definition in library(name):
            if isinstance(definition, syntax.FormStatement):
                forms.setdefault(definition.name, (name, definition))
    return forms
