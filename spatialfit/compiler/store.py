"""What related fits share: columns, and whatever a search last made of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from spatialfit.arrays import Floats

_Kept = TypeVar("_Kept")
_ROOM = 40_000_000  # numbers: 320 MB, which each of a laptop's worker processes can afford


class Store:
    """A cache of `columns` and objects derived from them, and of the latest object of each
    class."""

    def __init__(self) -> None:
        self.columns: dict[Hashable, Floats] = {}
        self._derived: dict[Hashable, object] = {}
        self._latest: dict[type, tuple[Hashable, object]] = {}
        self._numbers = 0

    def __reduce__(self) -> tuple[type[Store], tuple[()]]:
        # Another process builds the columns faster than they could be sent to it.
        return Store, ()

    def admits(self, numbers: int) -> bool:
        """Whether there is room for so many more numbers, which are then counted as kept."""
        fits = self._numbers + numbers <= _ROOM
        self._numbers += numbers * fits
        return fits

    def kept(self, key: Hashable, make: Callable[[], _Kept], size: Callable[[_Kept], int]) -> _Kept:
        """The object that was derived under this key. Or make it, and keep it if there is room."""
        if key in self._derived:
            return cast("_Kept", self._derived[key])
        made = make()
        if self.admits(size(made)):
            self._derived[key] = made
        return made

    def remember(self, key: Hashable, value: object) -> None:
        """Keep one value of each class."""
        self._latest[type(value)] = key, value

    def recall(self, kind: type[_Kept], key: Hashable) -> _Kept | None:
        """The object of this class that was last remembered, if its key is the same."""
        known, value = self._latest.get(kind, (None, None))
        return value if known == key and isinstance(value, kind) else None
