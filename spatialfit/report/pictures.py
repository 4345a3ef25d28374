"""Figures that have been drawn as images. Importing this loads no plotting library."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from spatialfit.diagnostic import Diagnostic
from spatialfit.storage.folder import PNG_SOFTWARE

if TYPE_CHECKING:
    from PIL.Image import Image

DPI = 150  # sharp on a dense screen, where the page shows 96 dots an inch
_COMPRESSION = 3  # of zlib: much quicker than its default, for files that are little larger


@dataclass(frozen=True)
class PanelBox:
    """A panel's title, and its left, top, right and bottom as shares of the whole figure."""

    title: str
    box: tuple[float, float, float, float]


@dataclass(frozen=True)
class Picture:
    """One drawn figure: its image, where its panels are, and a `note` to add to its caption."""

    image: Image
    panels: tuple[PanelBox, ...]
    note: str

    def png(self) -> bytes:
        """The whole figure as a PNG file, marked as ours so that a later fit may replace it."""
        from PIL.PngImagePlugin import PngInfo

        metadata = PngInfo()
        metadata.add_text("Software", PNG_SOFTWARE)
        return _as_png(self.image, pnginfo=metadata, dpi=(DPI, DPI))

    def panel_pngs(self) -> Iterator[tuple[str, float, bytes]]:
        """Each panel's title, width in inches and own PNG, so that a page can rearrange them."""
        width, height = self.image.size
        for panel in self.panels:
            left, top, right, bottom = panel.box
            # Pillow rounds the edges to whole pixels.
            cut_out = self.image.crop((left * width, top * height, right * width, bottom * height))
            yield panel.title, cut_out.width / DPI, _as_png(cut_out)


@dataclass(frozen=True)
class Pictures:
    """A fit's drawn figures by name, and the warnings that drawing them gave."""

    images: Mapping[str, Picture] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()


def _as_png(image: Image, **settings: object) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=_COMPRESSION, **settings)
    return buffer.getvalue()
