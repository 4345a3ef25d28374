"""`spatialfit check`: list the mistakes in a model, explain it, or show one point's neighbours."""

from __future__ import annotations

from pathlib import Path

import click

from spatialfit.cli import console, options
from spatialfit.errors import ModelError, raise_all
from spatialfit.files import to_json


@click.command("check")
@options.model
@options.data
@options.overrides
@click.option("--point", metavar="ID", help="List this point's neighbours (also COL=VALUE, row=N).")
@options.as_json
def command(
    model: Path, data: dict[str, str], overrides: dict[str, str], point: str | None, as_json: bool
) -> None:
    """Report every mistake in MODEL, or else explain it."""
    from spatialfit.api.model import load, problem_of
    from spatialfit.authoring import explanation, mistakes, neighbourhood

    try:
        loaded = load(model, set=overrides)
    except ModelError as error:
        raise_all([error, *mistakes.table_mistakes(model, data)])
    problem = problem_of(loaded, data)
    if point is None:
        report = explanation.explain(problem)
        click.echo(to_json(report) if as_json else explanation.explanation_text(report))
        console.warn(report["warnings"])
    else:
        listing = neighbourhood.neighbours_of(problem, neighbourhood.find_row(problem, point))
        click.echo(to_json(listing) if as_json else neighbourhood.neighbours_text(listing))
