"""Find fonts for labels in any script, so that matplotlib never draws one as empty boxes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import some


def make_legible(figures: Iterable[Figure]) -> list[Diagnostic]:
    """Give each label of the figures the installed fonts that its characters need.

    A run of characters that no font has is replaced by a number. If there are any, one warning is
    returned that says which number is which.
    """
    labels = [label for figure in figures for label in _user_labels(figure)]
    characters = {char for label in labels for char in label.get_text() if not char.isascii()}
    default_font = FT2Font(font_manager.findfont(font_manager.FontProperties()))
    unusual = characters - _drawable(default_font, characters)
    if not unusual:
        return []
    families, undrawable = _add_fonts_for(unusual)
    numbers: dict[str, str] = {}

    def numbered(word: re.Match[str]) -> str:
        return numbers.setdefault(word[0], f"#{len(numbers) + 1}")

    for label in labels:
        if unusual.intersection(label.get_text()):
            label.set_fontfamily([*rcParams["font.family"], *families])
            if undrawable:
                label.set_text(re.sub(f"[{''.join(undrawable)}]+", numbered, label.get_text()))
    if not numbers:
        return []
    listing = some([f"{number} for {word}" for word, number in numbers.items()], 30)
    message = f"no installed font can draw some labels, so the figures show {listing}"
    remedy = "Install a font for that script, such as one of Noto Sans"
    return [Diagnostic("font-missing", message, remedy)]


def _add_fonts_for(characters: set[str]) -> tuple[list[str], set[str]]:
    """Give matplotlib fonts that have the characters. Returns their families, and what none has."""
    families = []
    missing = set(characters)
    # Not matplotlib's own list, which it does not renew when a font is installed.
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError, ValueError):  # a damaged font, or one of bitmaps
            font = FT2Font(path)
            draws_boxes = "lastresort" in font.family_name.replace(" ", "").lower()
            if font.scalable and not draws_boxes and (covered := _drawable(font, missing)):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= covered
    return families, missing


def _drawable(font: FT2Font, characters: set[str]) -> set[str]:
    return {char for char in characters if font.get_char_index(ord(char))}


def _user_labels(figure: Figure) -> Iterator[Text]:
    """The texts that can hold a user's words. Searching the whole figure would build its ticks."""
    yield from figure.texts
    for axes in figure.axes:
        yield from (axes.xaxis.label, axes.yaxis.label, *axes.texts)
        if legend := axes.get_legend():
            yield from (legend.get_title(), *legend.get_texts())
