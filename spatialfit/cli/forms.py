"""`spatialfit forms`: list the influence forms and functions that are installed."""

from __future__ import annotations

import click

from spatialfit.cli import console, options


@click.command("forms")
@options.as_json
def command(as_json: bool) -> None:
    """List the influence forms that a model can call."""
    from spatialfit.authoring import catalogue

    if as_json:
        console.print_json(catalogue.forms())
        return
    for form in catalogue.forms():
        origin = "" if form["library"] == "spatialfit" else f" (from {form['library']})"
        click.echo(f"{form['call']} = {form['formula']}\n    {form['description']}{origin}")
