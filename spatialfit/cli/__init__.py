"""The `spatialfit` command line: its entry point, and how an error becomes an exit code.

Each command is the `command` of the module with its name. It imports the numerical stages only when
it runs, so that `--help` is quick.
"""

from __future__ import annotations

import errno
import gc
import os
import sys
from contextlib import suppress
from typing import Any

import click

from spatialfit.cli import (
    backends,
    check,
    client,
    compare,
    compile,
    decode,
    fit,
    forms,
    new,
    predict,
    simulate,
)
from spatialfit.errors import SpatialfitError
from spatialfit.streams import prepare_streams
from spatialfit.version import __version__

_STDOUT_ERRORS = (errno.ENOSPC, errno.EFBIG, errno.EBADF, errno.EIO)  # full, closed or broken


class _CommandGroup(click.Group):
    """A group of commands that turns every error into a message on stderr and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command. With SPATIALFIT_DEBUG set, a bug shows its traceback."""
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
            message, code = _unexpected_error_message(error), 1
        click.echo(f"error: {message}", err=True)
        ctx.exit(code)


def _unexpected_error_message(error: BaseException) -> str:
    """What to say of an error that is no SpatialfitError. Raises Abort if Ctrl-C caused it."""
    if isinstance(error, OSError) and error.errno in _STDOUT_ERRORS and error.filename is None:
        # Discard what is still buffered, or Python fails to print it once more as it exits.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return f"cannot print the result: {error.strerror}\nSend the output somewhere else."
    cause = error.__cause__ or error.__context__
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):  # in an import, Ctrl-C can become an ImportError
            raise click.Abort
        cause = cause.__cause__ or cause.__context__
    return (
        f"a fault in spatialfit itself: {type(error).__name__}: {error}\n"
        "Please report it, with the output of SPATIALFIT_DEBUG=1."
    )


@click.group(cls=_CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="spatialfit")
def main() -> None:
    """Fit spatial influence models, with proof that the fit is the best."""
    gc.set_threshold(200_000)  # imports and tables make many objects and almost no garbage
    prepare_streams()


for _module in (fit, check, new, forms, simulate, compile, decode, backends, compare, predict):
    main.add_command(_module.command)
main.add_command(client.command)
