"""`spatialfit new`: start a project from a template."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from spatialfit.cli import options


@click.command("new")
@click.argument("template", required=False)
@click.argument("folder", type=options.FOLDER, required=False)
def command(template: str | None, folder: Path | None) -> None:
    """Start a project in FOLDER from a ready model. Alone, it lists the templates."""
    from spatialfit.authoring.projects import start_project, templates

    if template is None:
        for name, entry in templates().items():
            click.echo(f"{name:15}{entry['about']}")
        return
    files = start_project(template, folder or Path(template))
    click.echo(f"Wrote {', '.join(map(str, files))}. The data is simulated.")
    click.echo(f"Next: spatialfit fit {shlex.quote(str(files[0]))}")
