"""Write output so that a failure never leaves half a file or destroys the previous one."""

import errno
import json
import os
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from spatialfit.errors import UsageError

CLOSE_THE_FILE = "If it is open in Excel or another program, close it and try again."
_WINDOWS_IN_USE = (5, 32, 33)  # access denied, sharing violation, lock violation
_RETRY_SECONDS = (0.05, 0.15, 0.3, 0.5)


@contextmanager
def _writing(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
            remedy = "Choose a place you can write to, with enough free space."
        elif os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise PermissionError)
            remedy = f"{CLOSE_THE_FILE} Otherwise choose a place you can write to."
        else:
            remedy = "Choose a place you can write to."
        message = f"cannot write {path}: {error.strerror or error}"
        raise UsageError(message, remedy=remedy) from error


def _move(source: Path, target: Path) -> None:
    """Rename `source` over `target`.

    Windows refuses while either is open, and a virus scanner opens each new file for a moment,
    so there it is tried again for a second.
    """
    for seconds in _RETRY_SECONDS:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _WINDOWS_IN_USE:
                raise
        time.sleep(seconds)
    source.replace(target)


def _beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}{target.suffix}")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    scratch = _beside(target)
    try:
        with _writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            _move(scratch, target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def replace_set(contents: Mapping[Path, bytes], stale: Iterable[Path]) -> None:
    """Write some files and remove the `stale` ones: all of this, or none of it.

    Every old file leaves before a new one comes, so not even a kill leaves some of each. The
    last of `contents` leaves first and comes last: where it stands, its set is whole.
    """
    targets = {path: Path(os.path.realpath(path)) for path in contents}
    staged = {path: _beside(target) for path, target in targets.items()}
    leaving = [
        (old, _beside(old)) for old in (*reversed(targets.values()), *stale) if old.is_file()
    ]
    moves = [*leaving, *((staged[path], targets[path]) for path in contents)]
    begun, spare = 0, list(staged.values())
    try:
        for path, content in contents.items():
            with _writing(path):
                targets[path].parent.mkdir(parents=True, exist_ok=True)
                staged[path].write_bytes(content)
        for source, target in moves:
            begun += 1
            with _writing(source if begun <= len(leaving) else target):
                _move(source, target)
    except BaseException:
        for source, target in reversed(moves[:begun]):
            with suppress(OSError):
                if not source.exists():
                    _move(target, source)
        raise
    else:
        spare = [aside for _, aside in leaving]
    finally:
        for path in spare:
            with suppress(OSError):
                path.unlink()


def file_of(path: Path) -> Path:
    """The file behind a table's name, which may end in #SHEET or #LAYER."""
    name = path.name.rpartition("#")[0]
    return path.with_name(name) if name and not os.path.lexists(path) else path


def to_json(document: object) -> str:
    """Strict JSON, as results are printed and saved."""
    return json.dumps(document, indent=2, allow_nan=False)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically, with the same line ends on every system."""
    write_bytes(path, text.encode())


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
