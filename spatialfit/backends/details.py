"""What a backend tells of its work. Each field that is set becomes a key of the JSON result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Details(Mapping[str, object]):
    """It reads as a mapping, which is what a plugin gives; that one's entries are `others`."""

    method: str | None = None
    nodes: int | None = None
    range_nodes: int | None = None
    grid_objective: float | None = None  # before an automatic grid was refined
    starts: int | None = None
    starts_at_best: int | None = None
    formulation: str | None = None
    gap: float | None = None
    solves: int | None = None
    rounds: int | None = None  # in which the errors and the mean were fitted in turn
    stopped_by: str | None = None  # a limit other than time
    others: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Details:
        return given if isinstance(given, Details) else cls(others=given)

    def _entries(self) -> dict[str, object]:
        own = {key: x for key, x in vars(self).items() if key != "others" and x is not None}
        return {**self.others, **own}

    def __getitem__(self, key: str) -> object:
        return self._entries()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries())

    def __len__(self) -> int:
        return len(self._entries())
