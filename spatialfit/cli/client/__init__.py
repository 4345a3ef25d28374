"""`spatialfit client FOLDER`: the hidden command through which the R package works.

It is private to that package. The two talk through files in FOLDER, which works alike on every
system and in every locale:

- `request.json` has the `protocol`, the name of a `task`, and what that task reads: see `tasks`.
- `stop`, once it exists, acts as one Ctrl-C. Windows has no dependable way to send the signal.
- `answer.json` has the task's `value`, its `diagnostics`, and any `error` with its `kind` and
  `message`. A fit can have both a value and an error, if a step after the search failed.

Only the progress line goes to stderr, in ASCII.
"""

from __future__ import annotations

import _thread
import io
import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import options
from spatialfit.cli.session import Session
from spatialfit.errors import SpatialfitError, UsageError
from spatialfit.files import write_text
from spatialfit.version import __version__

PROTOCOL = 1  # raise it when a request or an answer changes in a way that breaks older clients
_POLL_SECONDS = 0.05


@click.command("client", hidden=True)
@click.argument("folder", type=options.FOLDER)
@click.pass_context
def command(context: click.Context, folder: Path) -> None:
    """Answer the R package's request in FOLDER."""
    request = _read_request(folder / "request.json")
    session = context.obj = Session(progress=bool(request.get("progress")))
    if isinstance(sys.stderr, io.TextIOWrapper):
        sys.stderr.reconfigure(encoding="ascii", errors="backslashreplace")
    answer: dict[str, Any] = {"value": None, "error": None}
    try:
        with _interrupted_by(folder / "stop"):
            from spatialfit.cli.client.tasks import TASKS

            answer["value"] = TASKS[request["task"]](request, session)
    except SpatialfitError as error:
        answer["error"] = {"kind": type(error).__name__, "message": str(error)}
    except click.ClickException as error:
        answer["error"] = {"kind": UsageError.__name__, "message": error.format_message()}
    finally:
        if session.result is not None:  # whatever went wrong later, the fit is not lost
            from spatialfit.cli.client.fit_answer import fit_answer

            answer["value"] = fit_answer(session.result, Path(request["out"]))
        answer["diagnostics"] = [asdict(each) for each in dict.fromkeys(session.diagnostics)]
        # A date among the points' own columns goes as text.
        write_text(folder / "answer.json", json.dumps(answer, allow_nan=False, default=str))


def _read_request(path: Path) -> dict[str, Any]:
    try:
        request = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        remedy = "This command is for the R package. See 'spatialfit --help' for the others."
        raise UsageError(f"cannot read a request from {path}: {error}", remedy=remedy) from error
    if request.get("protocol") != PROTOCOL:
        raise UsageError(
            f"the R package and the command (spatialfit {__version__}) are of different releases",
            remedy="Install both from the same clone.",
        )
    return request


@contextmanager
def _interrupted_by(stop_file: Path) -> Iterator[None]:
    """Within the block, act as on Ctrl-C when the file appears, or when the client has died."""
    finished, client = threading.Event(), os.getppid()

    def watch() -> None:
        while not finished.wait(_POLL_SECONDS):
            if stop_file.exists() or os.getppid() != client:
                _thread.interrupt_main()
                return

    # A program that was started in the background inherits an ignored Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
        signal.signal(signal.SIGINT, previous)
