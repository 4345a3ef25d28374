"""What a backend tells of its work. Each field that is set becomes a key of the JSON result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Details(Mapping[str, object]):
    """Facts about how a fit was found. As a mapping, it has those that are not None.

    Attributes:
        method: How the built-in search covered the grid: "enumerate" or "branch".
        nodes: The nodes of its branch and bound on the grid.
        range_nodes: Those of its proof over the whole range.
        grid_objective: The objective before an automatic grid was refined.
        starts: The number of local searches, of a criterion or of a likelihood.
        starts_at_best: How many of them reached the best objective.
        formulation: That of a solver's mixed-integer programs.
        gap: The relative gap that a solver worked to.
        solves: How often a solver was called.
        rounds: How often the error model and the mean were fitted in turn.
        stopped_by: A limit other than time that ended the work, such as "node limit".
        others: What a plugin gave, as a plain mapping.
    """

    method: str | None = None
    nodes: int | None = None
    range_nodes: int | None = None
    grid_objective: float | None = None
    starts: int | None = None
    starts_at_best: int | None = None
    formulation: str | None = None
    gap: float | None = None
    solves: int | None = None
    rounds: int | None = None
    stopped_by: str | None = None
    others: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Details:
        """The `details` of any `Solution` in this form, so that fields can be added to them."""
        return given if isinstance(given, Details) else cls(others=given)

    def _entries(self) -> dict[str, object]:
        entries = dict(self.others)
        for key, value in vars(self).items():
            if key != "others" and value is not None:
                entries[key] = value
        return entries

    def __getitem__(self, key: str) -> object:
        return self._entries()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __len__(self) -> int:
        return len(self._entries())
