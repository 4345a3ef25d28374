"""The commands that help to start a model: `new` and `forms`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from spatialfit.cli import options


@click.command()
@click.argument("template", required=False)
@click.argument("folder", type=options.FOLDER, required=False)
def new(template: str | None, folder: Path | None) -> None:
    """Start a project in FOLDER from a ready model. Alone, it lists the templates."""
    from spatialfit.authoring.projects import start_project, templates

    if template is None:
        for name, recipe in templates().items():
            click.echo(f"{name:15}{recipe['about']}")
        return
    files = start_project(template, folder or Path(template))
    click.echo(f"Wrote {', '.join(map(str, files))}. The data is simulated.")
    click.echo(f"Next: spatialfit fit {shlex.quote(str(files[0]))}")


@click.command()
@options.as_json
def forms(as_json: bool) -> None:
    """List the influence forms that a model can call."""
    from spatialfit.authoring import catalogue

    if as_json:
        options.print_json(catalogue.forms())
        return
    for form in catalogue.forms():
        origin = "" if form["library"] == "spatialfit" else f" (from {form['library']})"
        click.echo(f"{form['call']} = {form['formula']}\n    {form['description']}{origin}")
