"""Figures that have been drawn. Holding them needs no plotting library."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from spatialfit.storage.folder import SOFTWARE

if TYPE_CHECKING:
    from PIL.Image import Image

DOTS_AN_INCH = 150  # sharp on a dense screen, where the page shows 96
_COMPRESSION = 3  # of zlib: much quicker than its default, for files that are little larger


@dataclass(frozen=True)
class PanelBox:
    """A panel's title, and its left, top, right and bottom as shares of the whole figure."""

    title: str
    box: tuple[float, float, float, float]


@dataclass(frozen=True)
class Picture:
    image: Image
    tiles: tuple[PanelBox, ...]
    note: str  # what its caption must add

    def png(self) -> bytes:
        from PIL.PngImagePlugin import PngInfo

        maker = PngInfo()
        maker.add_text("Software", SOFTWARE)
        return _encoded(self.image, pnginfo=maker, dpi=(DOTS_AN_INCH, DOTS_AN_INCH))

    def pieces(self) -> Iterator[tuple[str, float, bytes]]:
        """Each panel's title, width in inches and own PNG, so that a page can rearrange them."""
        for tile in self.tiles:
            left, top, right, bottom = (round(x * n) for x, n in zip(tile.box, self.image.size * 2))
            piece = self.image.crop((left, top, right, bottom))
            yield tile.title, piece.width / DOTS_AN_INCH, _encoded(piece)


def _encoded(image: Image, **settings: object) -> bytes:
    image.save(buffer := io.BytesIO(), "png", compress_level=_COMPRESSION, **settings)
    return buffer.getvalue()


@dataclass(frozen=True)
class Pictures:
    images: Mapping[str, Picture] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
