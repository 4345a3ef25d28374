"""`spatialfit decode`: turn another solver's solution of a compiled program into a fit."""

from __future__ import annotations

from pathlib import Path

import click

from spatialfit.cli import options, paths
from spatialfit.cli.fit_output import FitOutput


@click.command("decode")
@click.argument("program", type=options.FILE)
@click.argument("solution", type=options.FILE)
@options.data
@click.option("--bound", type=float, help="The best bound in the solver's log.")
@options.as_json
@options.out
@options.figures
def command(
    program: Path,
    solution: Path,
    data: dict[str, str],
    bound: float | None,
    as_json: bool,
    out: Path | None,
    figures: bool,
) -> None:
    """Turn a solver's SOLUTION of a compiled PROGRAM into a result."""
    from spatialfit.api.decoding import decode
    from spatialfit.api.fit import result_of

    output = FitOutput(as_json, out, figures)
    result = result_of(decode(program, solution, data, bound=bound))
    model_files = paths.input_files(result.problem.model, result.supplied)
    output.check_paths([program, solution, *model_files])
    output.save_and_print(result)
