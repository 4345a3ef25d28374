"""`spatialfit compile`: write a model as a mixed-integer program for another solver."""

from __future__ import annotations

from pathlib import Path

import click

from spatialfit.cli import console, options, paths


@click.command("compile")
@options.model
@click.option("-o", "--output", type=options.FILE, required=True, help=".mod, .lp[.gz], .mps[.gz]")
@options.formulation
@options.data
@options.overrides
def command(
    model: Path,
    output: Path,
    formulation: str | None,
    data: dict[str, str],
    overrides: dict[str, str],
) -> None:
    """Write MODEL as a mixed-integer program."""
    from spatialfit.api.model import load, model_of, problem_of
    from spatialfit.exchange.export import export

    loaded = load(model, set=overrides)
    outputs = [output]
    if output.suffix.lower() == ".mod":  # AMPL's data and commands go in files of their own
        outputs += [output.with_suffix(".dat"), output.with_suffix(".run")]
    paths.check_outputs(outputs, paths.input_files(model_of(loaded), data))
    done = export(problem_of(loaded, data), data, output, formulation or "glover")
    click.echo(f"Wrote {', '.join(map(str, done.files))}")
    click.echo(f"{done.variables:,} variables ({done.binaries:,} binary), {done.rows:,} rows")
    console.warn(done.warnings)
