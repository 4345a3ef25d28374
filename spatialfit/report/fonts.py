"""Find fonts for labels in any script, and never draw a label as empty boxes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from spatialfit.errors import some


def make_legible(figures: Iterable[Figure]) -> Iterator[str]:
    """Give each text the installed fonts that it needs, or else a number. Yields a warning."""
    texts = [each for figure in figures for each in _worded(figure)]
    missing = {letter for each in texts for letter in each.get_text() if not letter.isascii()}
    missing -= _letters(FT2Font(font_manager.findfont(font_manager.FontProperties())), missing)
    families = list(rcParams["font.family"])
    needy = [each for each in texts if missing & set(each.get_text())]
    # Not matplotlib's own list, which it does not renew when a font is installed.
    for path in sorted(font_manager.findSystemFonts()) if missing else ():
        with suppress(OSError, RuntimeError, ValueError):  # a damaged font, or one of bitmaps
            font = FT2Font(path)
            is_boxes = "lastresort" in font.family_name.replace(" ", "").lower()
            if font.scalable and not is_boxes and (found := _letters(font, missing)):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
    numbers: dict[str, str] = {}

    def numbered(word: re.Match[str]) -> str:
        return numbers.setdefault(word[0], f"#{len(numbers) + 1}")

    for each in needy:
        each.set_fontfamily(families)
        if missing:
            each.set_text(re.sub(f"[{''.join(missing)}]+", numbered, each.get_text()))
    if numbers:
        listing = some([f"{number} for {word}" for word, number in numbers.items()], 30)
        yield (
            f"no installed font can draw some labels, so the figures show {listing}. "
            "Install a font for that script, such as one of Noto Sans"
        )


def _letters(font: FT2Font, letters: set[str]) -> set[str]:
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _worded(figure: Figure) -> Iterator[Text]:
    """The texts that can hold a user's words. Searching the whole figure would build its ticks."""
    yield from figure.texts
    for axes in figure.axes:
        yield from (axes.xaxis.label, axes.yaxis.label, *axes.texts)
        if legend := axes.get_legend():
            yield from (legend.get_title(), *legend.get_texts())
