"""The `spatialfit` command. Each command imports the numerical stages only when it runs."""

from __future__ import annotations

import gc
import io
import os
import sys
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


class _Commands(click.Group):
    """Turns every fault into a message on stderr and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SpatialfitError as error:
            message, code = str(error), error.exit_code
        except MemoryError:
            message, code = "out of memory\nUse a smaller radius, a larger step or fewer points.", 1
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("SPATIALFIT_DEBUG"):
                raise
            message = f"a fault in spatialfit itself: {type(error).__name__}: {error}\n"
            message, code = message + "Please report it, with the output of SPATIALFIT_DEBUG=1.", 1
        click.echo(f"error: {message}", err=True)
        ctx.exit(code)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="spatialfit")
def main() -> None:
    """Fit spatial influence models, with proof that the fit is the best on its grid."""
    gc.set_threshold(200_000)  # imports and tables make many objects and almost no garbage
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
