"""A figure of equal panels, each whole in itself, so that a narrow page can stack them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from spatialfit.errors import printable
from spatialfit.report.fonts import make_legible
from spatialfit.report.pictures import DOTS_AN_INCH, PanelBox, Picture, Pictures

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
INK, FAINT = "#333333", "#bbbbbb"
MOST_MARKS = 20_000  # more dots only hide each other, and slow the drawing
_PAGE = 9.6  # inches: the width of the report's text


@dataclass(frozen=True)
class Size:
    """A panel's sides and margins (left, bottom, right, top) in inches, and its type's size."""

    width: float
    height: float
    margins: tuple[float, float, float, float]
    points: float


LARGE = Size(4.7, 3.6, (0.8, 0.55, 0.15, 0.35), 10)  # two across a page, or one across a phone
SMALL = Size(1.85, 1.7, (0.55, 0.4, 0.08, 0.28), 7.5)  # five across a page, or two across a phone


def text(words: str, most: int = 60) -> str:
    """Users' words as plain text: matplotlib would read dollar signs as mathematics."""
    plain = printable(words)
    return (plain if len(plain) <= most else plain[: most - 1] + "…").replace("$", r"\$")


class PanelFigure(Figure):
    """Fixed margins draw several times faster than a layout that is solved for."""

    def __init__(self, count: int, size: Size, heading: str = "", last: Size | None = None) -> None:
        """The `last` panel may have a size of its own, if that is no larger."""
        self._across, self._cell = min(count, max(1, int(_PAGE // size.width))), size
        self._band = 0.3 if heading else 0.0
        down = math.ceil(count / self._across)
        self._sizes = [*[size] * (count - 1), last or size]
        width = sum(each.width for each in self._sizes[: self._across])
        super().__init__((width, size.height * down + self._band))
        self.tiles: list[PanelBox] = []
        self.note = ""
        if heading:
            self.suptitle(text(heading, 90), y=1 - 0.06 / self.get_figheight(), size=10)

    def panel(
        self, title: str = "", x: str = "", y: str = "", margins: tuple[float, ...] = ()
    ) -> Axes:
        """The next panel, with its title and the names of its axes."""
        size, (width, height) = self._sizes[len(self.tiles)], self.get_size_inches()
        row, column = divmod(len(self.tiles), self._across)
        left, top = (
            column * self._cell.width / width,
            (self._band + row * self._cell.height) / height,
        )
        right, bottom = left + size.width / width, top + size.height / height
        self.tiles.append(PanelBox(title, (left, top, right, bottom)))
        inset = [
            margin / side for margin, side in zip(margins or size.margins, (width, height) * 2)
        ]
        low = left + inset[0], 1 - bottom + inset[1]
        axes = self.add_axes((*low, right - inset[2] - low[0], 1 - top - inset[3] - low[1]))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=size.points - 1, pad=2, length=2.5)
        axes.locator_params(nbins=6 if size.width > 3 else 3)
        axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(size.points - 1.5)
        letters = int(size.width * 115 / size.points)  # DejaVu Sans is about 0.6 as wide as high
        over_axes = len(title) < 0.7 * letters  # a longer title needs the left margin too
        middle = (left + right + (inset[0] - inset[2]) * over_axes) / 2
        words = text(title, letters)
        self.text(middle, 1 - top - 0.06 / height, words, size=size.points, ha="center", va="top")
        axes.set_xlabel(text(x, letters), size=size.points, labelpad=2)
        axes.set_ylabel(
            text(y, int(letters * size.height / size.width)), size=size.points, labelpad=2
        )
        # Labels and a title that are left to find their own places measure every tick, twice.
        axes.set_title("", y=1)
        letter = 1.2 * size.points / 72  # inches
        beside = left + letter / width, low[1] + axes.get_position().height / 2
        under = low[0] + axes.get_position().width / 2, 1 - bottom + 1.4 * letter / height
        axes.yaxis.set_label_coords(*beside, transform=self.transFigure)
        axes.xaxis.set_label_coords(*under, transform=self.transFigure)
        return axes


def drawn(figures: Mapping[str, PanelFigure | None]) -> Pictures:
    present = {name: figure for name, figure in figures.items() if figure is not None}
    warnings = tuple(make_legible(present.values()))
    images = {}
    for name, figure in present.items():
        figure.set_dpi(DOTS_AN_INCH)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        image = Image.frombytes("RGBA", size, pixels).convert("RGB")
        images[name] = Picture(image, tuple(figure.tiles), figure.note)
    return Pictures(images, warnings)
