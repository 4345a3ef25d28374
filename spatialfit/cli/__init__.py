"""The `spatialfit` command. Each command imports the numerical stages only when it runs."""

from __future__ import annotations

import errno
import gc
import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import (
    checking,
    comparing,
    exchanging,
    fitting,
    predicting,
    simulating,
    starting,
)
from spatialfit.errors import SpatialfitError
from spatialfit.version import __version__

_UNWRITABLE = (errno.ENOSPC, errno.EFBIG, errno.EBADF, errno.EIO)


class _Commands(click.Group):
    """Turns every fault into a message on stderr and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except SpatialfitError as error:
            message, code = str(error), error.exit_code
        except MemoryError:
            message, code = "out of memory\nUse a smaller radius, a larger step or fewer points.", 1
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("SPATIALFIT_DEBUG"):
                raise
            message, code = _explain(error), 1
        click.echo(f"error: {message}", err=True)
        ctx.exit(code)


def _explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno in _UNWRITABLE and error.filename is None:
        with suppress(OSError, ValueError):  # or Python tries the same text again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return f"cannot print the result: {error.strerror}\nSend the output somewhere else."
    cause: BaseException | None = error
    while cause := cause and (cause.__cause__ or cause.__context__):
        if isinstance(cause, KeyboardInterrupt):  # in an import, Ctrl-C can become an ImportError
            raise click.Abort
    return (
        f"a fault in spatialfit itself: {type(error).__name__}: {error}\n"
        "Please report it, with the output of SPATIALFIT_DEBUG=1."
    )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="spatialfit")
def main() -> None:
    """Fit spatial influence models, with proof that the fit is the best."""
    gc.set_threshold(200_000)  # imports and tables make many objects and almost no garbage
    if sys.stdout is None:  # closed by the shell; the files are still worth writing
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a label may be beyond the terminal's encoding
            stream.reconfigure(errors="backslashreplace")


for _command in (
    fitting.fit,
    checking.check,
    starting.new,
    starting.forms,
    simulating.simulate,
    exchanging.compile_,
    exchanging.decode,
    exchanging.backends,
    comparing.compare,
    predicting.predict,
):
    main.add_command(_command)
