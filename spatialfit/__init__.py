"""Proven best fits of spatial influence models.

    fit = spatialfit.load("model.sfit").fit(trees=trees, plots=plots)

The public interface is `__all__` here and in `plots`, `backends` and `conformance`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import (
    BackendError,
    DataError,
    InfeasibleError,
    ModelError,
    SolverError,
    SpatialfitError,
    UsageError,
)
from spatialfit.version import __version__

if TYPE_CHECKING:
    from spatialfit.api.comparing import compare
    from spatialfit.api.decoding import decode
    from spatialfit.api.fit import Fit
    from spatialfit.api.model import LoadedModel, load, loads
    from spatialfit.api.saved import SavedFit, load_fit

__all__ = [
    "BackendError",
    "DataError",
    "Diagnostic",
    "Fit",
    "InfeasibleError",
    "LoadedModel",
    "ModelError",
    "SavedFit",
    "SolverError",
    "SpatialfitError",
    "UsageError",
    "__version__",
    "compare",
    "decode",
    "load",
    "load_fit",
    "loads",
]

# Imported on first use, so that `spatialfit --help` loads no numerical library.
_LAZY = {
    "Fit": "api.fit",
    "LoadedModel": "api.model",
    "SavedFit": "api.saved",
    "compare": "api.comparing",
    "decode": "api.decoding",
    "load": "api.model",
    "load_fit": "api.saved",
    "loads": "api.model",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"spatialfit.{_LAZY[name]}"), name)
    if name == "plots":
        return import_module("spatialfit.plots")
    raise AttributeError(f"module 'spatialfit' has no attribute '{name}'")
