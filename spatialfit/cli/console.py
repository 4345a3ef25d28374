"""What the commands print: results on stdout, and warnings and progress on stderr."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import click

from spatialfit.cli.session import current_session
from spatialfit.diagnostic import Diagnostic, from_plugin
from spatialfit.files import to_json


def shows_progress() -> bool:
    """Whether to draw a progress line: only if stderr is a terminal, or a client asks."""
    session = current_session()
    return session.progress if session else sys.stderr.isatty()


def warn(warnings: Iterable[Diagnostic | str]) -> None:
    """Print each warning on stderr. One from a JSON document is already text."""
    if session := current_session():
        session.diagnostics += map(from_plugin, warnings)
        return
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def print_json(document: Any) -> None:
    """Print a document on stdout, as strict JSON."""
    click.echo(to_json(document))
