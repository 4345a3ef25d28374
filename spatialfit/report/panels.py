"""A matplotlib figure made of panels, each with its own title and labels.

The report cuts the drawn figure into its panels, so that a narrow page can stack them.
"""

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
from spatialfit.report.pictures import DPI, PanelBox, Picture, Pictures

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
INK = "#333333"
FAINT = "#bbbbbb"
MOST_MARKS = 20_000  # dots in one figure; more only hide each other, and slow the drawing
_PAGE_WIDTH = 9.6  # inches: the width of the report's text


@dataclass(frozen=True)
class PanelSize:
    """A panel's sides and margins (left, bottom, right, top) in inches; its font's in points."""

    width: float
    height: float
    margins: tuple[float, float, float, float]
    font_size: float


LARGE = PanelSize(4.7, 3.6, (0.8, 0.55, 0.15, 0.35), 10)  # two across a page, one across a phone
SMALL = PanelSize(1.85, 1.7, (0.55, 0.4, 0.08, 0.28), 7.5)  # five across a page, two across a phone


def text(words: str, most: int = 60) -> str:
    """A user's words, cut to `most` characters and escaped: matplotlib reads $ as mathematics."""
    label = printable(words)
    if len(label) > most:
        label = label[: most - 1] + "…"
    return label.replace("$", r"\$")


class PanelFigure(Figure):
    """A figure with room for `count` panels of one `size`, in rows as wide as the page.

    The last panel may have a smaller `last_size`. Margins are fixed, since that draws several times
    faster than matplotlib's automatic layout.

    Attributes:
        boxes: The title and the place of each panel that has been added.
        note: Sentences for the report to add to the figure's caption.
    """

    def __init__(
        self, count: int, size: PanelSize, heading: str = "", last_size: PanelSize | None = None
    ) -> None:
        self._cell = size
        self._sizes = [size] * (count - 1) + [last_size or size]
        self._columns = min(count, max(1, int(_PAGE_WIDTH // size.width)))
        self._heading_height = 0.3 if heading else 0.0
        rows = math.ceil(count / self._columns)
        width = sum(panel.width for panel in self._sizes[: self._columns])
        super().__init__((width, size.height * rows + self._heading_height))
        self.boxes: list[PanelBox] = []
        self.note = ""
        if heading:
            self.suptitle(text(heading, 90), y=1 - 0.06 / self.get_figheight(), size=10)

    def add_panel(
        self, title: str = "", x_label: str = "", y_label: str = "", margins: tuple[float, ...] = ()
    ) -> Axes:
        """Add the next panel, and return its axes. `margins` replaces those of its size."""
        size = self._sizes[len(self.boxes)]
        row, column = divmod(len(self.boxes), self._columns)
        width, height = self.get_size_inches()
        # Places are shares of the figure: a panel's from the top, and its axes' from the bottom.
        left = column * self._cell.width / width
        top = (self._heading_height + row * self._cell.height) / height
        right = left + size.width / width
        bottom = top + size.height / height
        self.boxes.append(PanelBox(title, (left, top, right, bottom)))
        left_margin, bottom_margin, right_margin, top_margin = (
            inches / side for inches, side in zip(margins or size.margins, (width, height) * 2)
        )
        axes_left = left + left_margin
        axes_bottom = 1 - bottom + bottom_margin
        axes_width = right - right_margin - axes_left
        axes_height = 1 - top - top_margin - axes_bottom
        axes = self.add_axes((axes_left, axes_bottom, axes_width, axes_height))
        _style_ticks(axes, size)

        font = size.font_size
        letters_across = int(size.width * 115 / font)  # DejaVu Sans is about 0.6 as wide as high
        letters_up = int(letters_across * size.height / size.width)
        # A short title is centred over the axes. A long one needs the left margin too.
        shift = left_margin - right_margin if len(title) < 0.7 * letters_across else 0.0
        title_place = (left + right + shift) / 2, 1 - top - 0.06 / height
        self.text(*title_place, text(title, letters_across), size=font, ha="center", va="top")
        axes.set_xlabel(text(x_label, letters_across), size=font, labelpad=2)
        axes.set_ylabel(text(y_label, letters_up), size=font, labelpad=2)

        # Fix these places too: to find them itself, matplotlib would measure every tick, twice.
        axes.set_title("", y=1)
        line_height = 1.2 * font / 72  # inches
        y_label_place = left + line_height / width, axes_bottom + axes.get_position().height / 2
        x_label_place = (
            axes_left + axes.get_position().width / 2,
            1 - bottom + 1.4 * line_height / height,
        )
        axes.yaxis.set_label_coords(*y_label_place, transform=self.transFigure)
        axes.xaxis.set_label_coords(*x_label_place, transform=self.transFigure)
        return axes


def _style_ticks(axes: Axes, size: PanelSize) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=size.font_size - 1, pad=2, length=2.5)
    axes.locator_params(nbins=6 if size.width > 3 else 3)
    axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(size.font_size - 1.5)


def rasterise(figures: Mapping[str, PanelFigure | None]) -> Pictures:
    """Draw each figure that is not None as an image, under the same name."""
    present = {name: figure for name, figure in figures.items() if figure is not None}
    warnings = tuple(make_legible(present.values()))
    images = {}
    for name, figure in present.items():
        figure.set_dpi(DPI)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        image = Image.frombytes("RGBA", size, pixels).convert("RGB")
        images[name] = Picture(image, tuple(figure.boxes), figure.note)
    return Pictures(images, warnings)
