"""Find the backends, and decide in one place which of them can take a model."""

from __future__ import annotations

from spatialfit.backends.base import Backend
from spatialfit.compiler.grids import Entangled
from spatialfit.compiler.separable import Separable
from spatialfit.errors import BackendError, UsageError, suggest
from spatialfit.plugins import load_plugin, registered


def backend_names() -> list[str]:
    """The names of all registered backends, whether or not they can run here."""
    return list(registered("backends"))


def get_backend(name: str) -> Backend:
    """A new instance of a backend; a `UsageError` if it is unknown or its plugin is broken."""
    if name not in registered("backends"):
        remedy = suggest(name, ["auto", *backend_names()], "backends")
        raise UsageError(f"unknown backend '{name}'", remedy=remedy)
    backend_class = load_plugin("backends", name)
    if not (isinstance(backend_class, type) and issubclass(backend_class, Backend)):
        remedy = "Its entry point must name a subclass of spatialfit.backends.Backend."
        raise UsageError(f"the plugin '{name}' is no backend", remedy=remedy)
    backend: Backend = backend_class()
    return backend


def refusal(backend: Backend, separable: Separable) -> str | None:
    """Why a backend cannot take this model, or None if it can."""
    model = separable.problem.model
    if not model.has_plain_errors:
        return (
            "it fits no random estimates, correlated errors, groups or estimates in the criterion"
        )
    if separable.problem.strata is not None and not backend.takes_strata:
        return "it fits no strata"
    if not backend.takes(model.criterion):
        shape = ", a quadratic objective" if model.criterion.quadratic else ""
        return f"it does not minimize the {model.criterion.wording}{shape}"
    if model.constraints and "constraints" not in backend.solves:
        return "it takes no 'subject to' constraints"
    if backend.substitutes and separable.substituted:
        _, separable = separable.substituted  # the form in which it would be given the model
    if backend.exact and separable.obstacle:
        return separable.obstacle.message
    return backend.refusal(separable)


def capable_backends(separable: Separable) -> list[str]:
    """The names of the backends that can take this model and can run here."""
    names = []
    for name in backend_names():
        try:
            backend = get_backend(name)
        except UsageError:  # another package's broken plugin is no concern of this model
            continue
        if not refusal(backend, separable) and not backend.unusable():
            names.append(name)
    return names


def automatic(separable: Separable) -> tuple[str, str | None]:
    """The name of the backend that `auto` stands for, and why if that is only `local`.

    Raises:
        ModelError: A grid that the user declared is too large to search.
    """
    if separable.obstacle and not isinstance(separable.obstacle, Entangled):
        raise separable.obstacle
    name = "glm" if separable.problem.model.criterion.reported_as_glm else "builtin"
    reason = refusal(get_backend(name), separable)
    return ("local" if reason else name), reason


def require(name: str, separable: Separable) -> Backend:
    """The named backend; or a `BackendError` that says why it will not do and which ones will."""
    backend = get_backend(name)
    if reason := refusal(backend, separable):
        problem = f"cannot solve this model: {reason}"
    elif reason := backend.unusable():
        problem = f"cannot run here: {reason}"
    else:
        return backend
    others = f"Backends that can solve it here: {', '.join(capable_backends(separable))}."
    raise BackendError(f"the backend '{name}' {problem}", remedy=others)
