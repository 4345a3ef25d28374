"""What the commands share with a program, such as the R package, that runs them: see `client`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spatialfit.diagnostic import Diagnostic

if TYPE_CHECKING:
    from spatialfit.api.model import LoadedModel
    from spatialfit.api.result import FitResult


@dataclass
class Session:
    """One request of a client. A command that finds a session gives it what it would print.

    Attributes:
        progress: Whether to draw the progress line, although stderr is no terminal.
        load: Takes the values of `--set`, and gives the model; None if the model is in a file.
        diagnostics: The warnings so far.
        result: The fit, once there is one.
    """

    progress: bool = False
    load: Callable[[Mapping[str, str]], LoadedModel] | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    result: FitResult | None = None


def current_session() -> Session | None:
    """The session that the running command belongs to; None if a person ran it."""
    context = click.get_current_context(silent=True)
    return context.find_object(Session) if context else None


def load_model(session: Session | None, path: Path, overrides: Mapping[str, str]) -> LoadedModel:
    """The model that the session holds, or else the one in the file."""
    from spatialfit.api.model import load

    return session.load(overrides) if session and session.load else load(path, set=overrides)
