"""Read a model file, the files it imports, and the installed form libraries."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from spatialfit.errors import ModelError, Source, Span, raise_all
from spatialfit.language import limits, syntax
from spatialfit.language.encoding import decode
from spatialfit.language.parser import parse
from spatialfit.plugins import load_plugin, registered


def read_source(path: Path, span: Span | None = None) -> Source:
    """Read a model file in any usual encoding. `span` is the `import` that names it, if any."""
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
    """A `Source` with Unix line ends, and no byte order mark or DOS end-of-file character."""
    _check_size(name, len(text))
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    return Source(name, text.replace("\r\n", "\n").replace("\r", "\n"))


def _check_size(name: str, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise ModelError(
            f"{name} is larger than the limit for a model file, {limits.FILE_BYTES:,} bytes",
            remedy="Check that this is the model and not a table; data belongs in tables.",
        )


class StatementCollector:
    """Collects the statements of a file, and the forms and constants of all that it imports.

    Each file is read once. With `stored` (text by path, relative to `folder`), imports come from
    there and not from the disk.

    Attributes:
        statements: In the order of the text, with each import replaced by what it brings in.
        errors: Syntax errors, and imports that failed.
        imports: The text of each imported file, in the form that `stored` takes.
    """

    def __init__(self, folder: Path, stored: Mapping[str, str] | None = None) -> None:
        self.statements: list[syntax.Statement] = []
        self.errors: list[ModelError] = []
        self.imports: dict[str, str] = {}
        self._folder = folder
        self._stored = stored
        self._seen: set[str] = set()

    def collect(self, source: Source) -> None:
        """Add the statements of the main file and its imports."""
        self._add(source, (Path(source.name).name,))

    def _add(self, source: Source, import_chain: tuple[str, ...]) -> None:
        """`import_chain` has the paths from the main file to this one, both included."""
        statements, errors = parse(source)
        self.errors += errors
        importable = syntax.FormStatement | syntax.ConstStatement | syntax.BrokenStatement
        for statement in statements:
            if isinstance(statement, syntax.ImportStatement):
                try:
                    self._import(statement, import_chain)
                except ModelError as error:
                    self.errors.append(error)
                    self.statements.append(syntax.BrokenStatement(statement.span, ("import",)))
            elif len(import_chain) == 1 or isinstance(statement, importable):
                self.statements.append(statement)

    def _identity(self, key: str) -> str:
        """What two paths to the same file have in common."""
        return key if self._stored is not None else os.path.realpath(self._folder / key)

    def _import(self, statement: syntax.ImportStatement, import_chain: tuple[str, ...]) -> None:
        relative = statement.path.replace("\0", "")
        key = posixpath.normpath(posixpath.join(posixpath.dirname(import_chain[-1]), relative))
        identity = self._identity(key)
        if identity in map(self._identity, import_chain):
            cycle = " -> ".join([*import_chain, key])
            remedy = "Move what they share into a third file."
            raise ModelError(f"the imports form a cycle: {cycle}", statement.span, remedy)
        if identity in self._seen:
            self.imports.setdefault(key, "")  # a second path to one file must not define it twice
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
        self._add(source, (*import_chain, key))


@cache
def library(name: str) -> tuple[syntax.Definition, ...]:
    """The forms and constants of one installed library, whose entry point gives its path."""
    target = load_plugin("forms", name)
    path = Path(str(target() if callable(target) else target))
    collector = StatementCollector(path.parent)
    collector.collect(read_source(path))
    raise_all(collector.errors)
    kinds = syntax.FormStatement | syntax.ConstStatement
    return tuple(s for s in collector.statements if isinstance(s, kinds))


def library_forms() -> dict[str, tuple[str, syntax.FormStatement]]:
    """Every installed form by name, with its library's name. Built-in forms win a clash."""
    forms: dict[str, tuple[str, syntax.FormStatement]] = {}
    for name in sorted(registered("forms"), key=lambda name: name != "spatialfit"):
        for definition in library(name):
            if isinstance(definition, syntax.FormStatement):
                forms.setdefault(definition.name, (name, definition))
    return forms
