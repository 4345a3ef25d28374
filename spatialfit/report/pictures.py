"""Figures that have been drawn. Holding them needs no plotting library."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Tile:
    """A panel's title, and its left, top, right and bottom as shares of the whole figure."""

    title: str
    box: tuple[float, float, float, float]


@dataclass(frozen=True)
class Picture:
    png: bytes
    inches: float  # its width
    tiles: tuple[Tile, ...]
    note: str  # what its caption must add

    def pieces(self) -> Iterator[tuple[str, float, bytes]]:
        """Each panel's title, width in inches and own PNG, so that a page can rearrange them."""
        from PIL import Image

        with Image.open(io.BytesIO(self.png)) as opened:
            whole = opened.convert("RGB")
        for tile in self.tiles:
            left, top, right, bottom = (round(x * n) for x, n in zip(tile.box, whole.size * 2))
            whole.crop((left, top, right, bottom)).save(buffer := io.BytesIO(), "png")
            yield tile.title, (tile.box[2] - tile.box[0]) * self.inches, buffer.getvalue()


@dataclass(frozen=True)
class Pictures:
    images: Mapping[str, Picture] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
