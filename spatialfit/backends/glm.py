"""The built-in search under the name that it has for counts and presences."""

from __future__ import annotations

from spatialfit.backends.builtin import BuiltinBackend
from spatialfit.criteria.base import Criterion


class GlmBackend(BuiltinBackend):
    solves = frozenset({"poisson", "binomial", "constraints"})
    description = "builtin, under the name that it has for counts and presences"

    def takes(self, criterion: Criterion) -> bool:
        return criterion.name in self.solves
