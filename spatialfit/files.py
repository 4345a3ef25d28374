"""Write output so that a failure never leaves half a file or destroys the previous one."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spatialfit.errors import UsageError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise UsageError(
            f"cannot write {path}: {error.strerror or error}",
            remedy="Choose a place you can write to, with enough free space.",
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def to_json(document: object) -> str:
    """Strict JSON, as results are printed and saved."""
    return json.dumps(document, indent=2, allow_nan=False)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically, with the same line ends on every system."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode())
