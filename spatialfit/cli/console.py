"""What the commands print: results on stdout, and warnings and progress on stderr."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import click

from spatialfit.diagnostic import Diagnostic
from spatialfit.files import to_json


def shows_progress() -> bool:
    """Whether to draw a progress line: only if stderr is a terminal."""
    return sys.stderr.isatty()


def warn(warnings: Iterable[Diagnostic | str]) -> None:
    """Print each warning on stderr. One from a JSON document is already text."""
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def print_json(document: Any) -> None:
    """Print a document on stdout, as strict JSON."""
    click.echo(to_json(document))
