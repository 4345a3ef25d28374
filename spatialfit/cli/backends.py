"""`spatialfit backends`: list the backends, or run the conformance suite on one."""

from __future__ import annotations

from typing import TypedDict

import click

from spatialfit.cli import console, options
from spatialfit.errors import UsageError
from spatialfit.text import aligned


class _BackendEntry(TypedDict):
    """An entry of `backends --json`. `problem` says why the backend is not usable."""

    name: str
    installed: bool
    solves: list[str]
    description: str
    usable: bool
    problem: str | None


@click.command("backends")
@click.option("--test", "tested", metavar="NAME", help="Run the conformance suite on a backend.")
@options.as_json
def command(tested: str | None, as_json: bool) -> None:
    """Show which backends are installed and usable, and what each can solve."""
    from spatialfit.backends.selection import backend_names

    if tested is not None:
        _run_conformance_suite(tested)
        return
    entries = [_describe(name) for name in backend_names()]
    if as_json:
        console.print_json(entries)
        return
    rows = [["Backend", "Installed", "Usable", "Solves", "What it is"]]
    for entry in entries:
        flags = ["yes" if flag else "no" for flag in (entry["installed"], entry["usable"])]
        rows.append([entry["name"], *flags, ", ".join(entry["solves"]), entry["description"]])
    click.echo(aligned(rows, right=0))
    for entry in entries:
        if entry["problem"]:
            click.echo(f"\n{entry['name']}: {entry['problem']}")


def _describe(name: str) -> _BackendEntry:
    from spatialfit.backends.selection import get_backend
    from spatialfit.conformance import criteria_of

    try:
        backend = get_backend(name)
    except UsageError as error:  # a plugin that cannot be loaded
        return _BackendEntry(
            name=name,
            installed=False,
            solves=[],
            description="",
            usable=False,
            problem=error.message,
        )
    problem = backend.unusable()
    criteria = criteria_of(backend)
    others = sorted(backend.solves - set(criteria), key=lambda word: (word == "constraints", word))
    return _BackendEntry(
        name=name,
        installed=backend.installed(),
        solves=[*criteria, *others],
        description=backend.description,
        usable=problem is None,
        problem=problem,
    )


def _run_conformance_suite(name: str) -> None:
    from spatialfit import conformance

    any_failed = False
    for case in conformance.cases(name):
        try:
            conformance.check(name, case)
            click.echo(f"ok    {case}")
        except AssertionError as error:
            any_failed = True
            click.echo(f"FAIL  {case}: {error}")
    if any_failed:
        raise click.exceptions.Exit(1)
