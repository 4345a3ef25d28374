"""The commands for other solvers: `compile`, `decode` and `backends`."""

from __future__ import annotations

from pathlib import Path
from typing import Any, TypedDict

import click

from spatialfit.cli import options
from spatialfit.cli.delivery import Delivery, result_options
from spatialfit.errors import UsageError


@click.command("compile")
@options.model
@click.option("-o", "--output", type=options.FILE, required=True, help=".mod, .lp[.gz], .mps[.gz]")
@options.formulation
@options.data
@options.overrides
def compile_(
    model: Path,
    output: Path,
    formulation: str | None,
    data: dict[str, str],
    overrides: dict[str, str],
) -> None:
    """Write MODEL as a mixed-integer program."""
    from spatialfit.api.model import load
    from spatialfit.exchange.export import export

    loaded = load(model, set=overrides)
    beside = [output.with_suffix(x) for x in (".dat", ".run") if output.suffix.lower() == ".mod"]
    options.protect([output, *beside], options.input_files(loaded._model, data))
    done = export(loaded._problem(data), data, output, formulation or "glover")
    click.echo(f"Wrote {', '.join(map(str, done.files))}")
    click.echo(f"{done.variables:,} variables ({done.binaries:,} binary), {done.rows:,} rows")
    options.warn(done.warnings)


@click.command()
@click.argument("program", type=options.FILE)
@click.argument("solution", type=options.FILE)
@options.data
@click.option("--bound", type=float, help="The best bound in the solver's log.")
@result_options
def decode(
    program: Path, solution: Path, data: dict[str, str], bound: float | None, **output: Any
) -> None:
    """Turn a solver's SOLUTION of a compiled PROGRAM into a result."""
    from spatialfit.api import decoding

    delivery = Delivery(**output)
    fit = decoding.decode(program, solution, data, bound=bound)
    delivery.protect([program, solution, *options.input_files(fit._problem.model, fit._supplied)])
    delivery.deliver(fit)


@click.command()
@click.option("--test", "tested", metavar="NAME", help="Run the conformance suite on a backend.")
@options.as_json
def backends(tested: str | None, as_json: bool) -> None:
    """Show which backends are installed and usable, and what each can solve."""
    from spatialfit.backends.selection import backend_names
    from spatialfit.text import aligned

    if tested is not None:
        _test(tested)
        return
    found = [_describe(name) for name in backend_names()]
    if as_json:
        options.print_json(found)
        return
    rows = [["Backend", "Installed", "Usable", "Solves", "What it is"]]
    for each in found:
        flags = ["yes" if flag else "no" for flag in (each["installed"], each["usable"])]
        rows.append([each["name"], *flags, ", ".join(each["solves"]), each["description"]])
    click.echo(aligned(rows, right=0))
    for each in (each for each in found if each["problem"]):
        click.echo(f"\n{each['name']}: {each['problem']}")


class _Facts(TypedDict):
    """An entry of `backends --json`."""

    name: str
    installed: bool
    solves: list[str]
    description: str
    usable: bool
    problem: str | None


def _describe(name: str) -> _Facts:
    from spatialfit.backends.selection import get_backend
    from spatialfit.conformance import criteria_of

    try:
        backend = get_backend(name)
    except UsageError as error:
        return _Facts(
            name=name,
            installed=False,
            solves=[],
            description="",
            usable=False,
            problem=error.message,
        )
    problem, criteria = backend.unusable(), criteria_of(backend)
    others = sorted(backend.solves - set(criteria), key=lambda x: (x == "constraints", x))
    return _Facts(
        name=name,
        installed=backend.installed(),
        solves=[*criteria, *others],
        description=backend.description,
        usable=problem is None,
        problem=problem,
    )


def _test(name: str) -> None:
    from spatialfit import conformance

    failed = 0
    for case in conformance.cases(name):
        try:
            conformance.check(name, case)
            click.echo(f"ok    {case}")
        except AssertionError as error:
            failed += 1
            click.echo(f"FAIL  {case}: {error}")
    if failed:
        raise click.exceptions.Exit(1)
