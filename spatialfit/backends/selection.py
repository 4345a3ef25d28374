"""Find the backends, and decide in one place which of them can take a model."""

from __future__ import annotations

from spatialfit.backends.base import Backend
from spatialfit.compiler.grids import Entangled
from spatialfit.compiler.separable import Separable
from spatialfit.errors import BackendError, UsageError, suggest
from spatialfit.plugins import load_plugin, registered


def backend_names() -> list[str]:
    return list(registered("backends"))


def get_backend(name: str) -> Backend:
    if name not in registered("backends"):
        remedy = suggest(name, ["auto", *backend_names()], "backends")
        raise UsageError(f"unknown backend '{name}'", remedy=remedy)
    found = load_plugin("backends", name)
    if not (isinstance(found, type) and issubclass(found, Backend)):
        remedy = "Its entry point must name a subclass of spatialfit.backends.Backend."
        raise UsageError(f"the plugin '{name}' is no backend", remedy=remedy)
    backend: Backend = found()
    return backend


def prepared(backend: Backend, separable: Separable) -> Separable:
    """The form in which a backend is given this model."""
    found = separable.substituted if backend.substitutes and separable.problem.model.plain else None
    return found[1] if found else separable


def refusal(backend: Backend, separable: Separable) -> str | None:
    """Why a backend cannot take this model, or None if it can."""
    model = separable.problem.model
    if not model.plain:
        return "it fits no random estimates, correlated errors or estimates in the criterion"
    if not backend.takes(model.criterion):
        shape = ", a quadratic objective" if model.criterion.quadratic else ""
        return f"it does not minimize the {model.criterion.wording}{shape}"
    if model.constraints and "constraints" not in backend.solves:
        return "it takes no 'subject to' constraints"
    separable = prepared(backend, separable)
    if backend.exact and separable.obstacle:
        return separable.obstacle.message
    return backend.refusal(separable)


def able(separable: Separable) -> list[str]:
    """The backends that can take this model and can run here."""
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
    """What `auto` takes, and the reason if that is `local`."""
    if separable.obstacle and not isinstance(separable.obstacle, Entangled):
        raise separable.obstacle
    # Exact fits of counts and presences are reported under the name glm.
    name = "glm" if get_backend("glm").takes(separable.problem.model.criterion) else "builtin"
    reason = refusal(get_backend(name), separable)
    return ("local" if reason else name), reason


def require(name: str, separable: Separable) -> Backend:
    """The backend, or an error that says why it will not do and which ones will."""
    backend = get_backend(name)
    if reason := refusal(backend, separable):
        problem = f"cannot solve this model: {reason}"
    elif reason := backend.unusable():
        problem = f"cannot run here: {reason}"
    else:
        return backend
    others = f"Backends that can solve it here: {', '.join(able(separable))}."
    raise BackendError(f"the backend '{name}' {problem}", remedy=others)
