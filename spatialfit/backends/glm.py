"""The `glm` backend: the built-in search, under the name that it has for counts and presences."""

from __future__ import annotations

from spatialfit.backends.builtin import BuiltinBackend
from spatialfit.criteria.base import Criterion


class GlmBackend(BuiltinBackend):
    """It differs from `builtin` only in taking just the criteria that ask for this name."""

    description = "builtin, under the name that it has for counts and presences"

    def takes(self, criterion: Criterion) -> bool:
        return criterion.reported_as_glm and super().takes(criterion)
