"""What a client can ask for. Each task takes the request and the session, and gives its value.

A request's `arguments` are words of the command line, and `saved` is the path of a fit.json.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from spatialfit.api.comparing import compare
from spatialfit.api.model import LoadedModel, loads, model_of
from spatialfit.cli import fit, predict
from spatialfit.cli.session import Session
from spatialfit.inference.saved_draws import draw_responses
from spatialfit.storage.provenance import reading, restore_files, restore_model
from spatialfit.storage.record import read_record

_Request = Mapping[str, Any]
_UNUSED_MODEL_PATH = "model"  # the command needs one, though the session gives the model


def _fit(request: _Request, session: Session) -> None:
    """Fit the model in the file `model`, that in `text`, or a `saved` one again, into `out`."""
    arguments = list(request["arguments"])
    if "saved" in request:
        loaded, tables = _restore(Path(request["saved"]))
        session.load = lambda overrides: LoadedModel(model_of(loaded, overrides))
        arguments += [f"--data={name}={path}" for name, path in tables.items()]
    elif "text" in request:
        session.load = lambda overrides: loads(request["text"], set=overrides)
    model = request.get("model", _UNUSED_MODEL_PATH)
    _run(fit.command, [*arguments, "--out", request["out"], "--", model])


def _predict(request: _Request, _session: Session) -> None:
    """Run `spatialfit predict` on the `saved` fit."""
    _run(predict.command, [*request["arguments"], "--", request["saved"]])


def _simulate(request: _Request, session: Session) -> list[list[float]]:
    """`count` responses for each point of the `saved` fit, from a `seed`."""
    path = Path(request["saved"])
    record = read_record(path)
    with reading(path, "a saved fit", "Fit the model again.") as document:
        errors = {name: entry["value"] for name, entry in document["error_parameters"].items()}
    draws, warnings = draw_responses(
        record, errors, request["count"], request["seed"], request["new_levels"]
    )
    session.diagnostics += warnings
    return list(draws.tolist())


def _compare(request: _Request, session: Session) -> dict[str, Any]:
    """Fit each of `fits` again, and compare them. Each has a `name`, `saved` and `arguments`."""
    fits = {}
    for entry in request["fits"]:
        loaded, tables = _restore(Path(entry["saved"]))
        flags = _parse(fit.command, [*entry["arguments"], "--", _UNUSED_MODEL_PATH]).params
        search = ("backend", "formulation", "time_limit", "gap", "split", "seed")
        fits[entry["name"]] = refit = loaded.fit(
            tables,
            options=flags["backend_options"],
            progress=session.progress,
            **{name: flags[name] for name in search},
        )
        if refit.status == "interrupted":
            raise click.Abort
    comparison = compare(
        fits, folds=request["folds"], jobs=request.get("jobs"), progress=session.progress
    )
    session.diagnostics += comparison.diagnostics
    return comparison.to_dict()


def _restore(path: Path) -> tuple[LoadedModel, dict[str, Path]]:
    """A saved fit's model, and the files of its tables."""
    with reading(path, "a saved fit", "Fit the model again.") as document:
        model = restore_model(document, path.parent)
        return LoadedModel(model), restore_files(document, path.parent)


def _parse(command: click.Command, arguments: Sequence[str]) -> click.Context:
    return command.make_context(command.name, list(arguments), click.get_current_context())


def _run(command: click.Command, arguments: Sequence[str]) -> None:
    with _parse(command, arguments) as context:
        command.invoke(context)


TASKS: dict[str, Callable[[_Request, Session], object]] = {
    "fit": _fit,
    "predict": _predict,
    "simulate": _simulate,
    "compare": _compare,
}
