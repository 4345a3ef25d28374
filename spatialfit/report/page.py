"""Fill the HTML templates: the report as one offline page, and a smaller view for a notebook."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spatialfit.compiler.parameters import Parameters
from spatialfit.diagnostic import Diagnostic
from spatialfit.inference.effects import Effect
from spatialfit.inference.reach import EffectReach
from spatialfit.report.pictures import Picture
from spatialfit.report.wording import distance_text
from spatialfit.storage.nesting import json_safe
from spatialfit.text import number

TextTable = Sequence[Sequence[str]]  # rows of cells, of which the first holds the headings


@dataclass(frozen=True)
class Page:
    """What a template shows. The notebook's uses only the fields that have no default.

    Attributes:
        result: The fit's JSON.
        overview: The opening paragraphs.
        key_numbers: Labels and values, such as R².
        estimates: The table of estimates.
        proven: Whether the fit is proven best, which sets the colour of the overview.
        reach: The table of how far each effect reaches.
        slopes: The table of standardised slopes.
        band_level: The confidence level of the bands around the response curves.
        methods: A paragraph of methods for a paper.
        pictures: The drawn figures, by name.
        picture_warnings: Shown after the fit's own warnings.
    """

    result: Mapping[str, Any]
    overview: Sequence[str]
    key_numbers: Sequence[tuple[str, str]]
    estimates: TextTable
    proven: bool = False
    reach: TextTable = ()
    slopes: TextTable = ()
    band_level: float = 0.95
    methods: str = ""
    pictures: Mapping[str, Picture] = field(default_factory=dict)
    picture_warnings: Sequence[Diagnostic] = ()


def reach_table(effects: Sequence[Effect], reach: Sequence[EffectReach], unit: str) -> TextTable:
    """The table of each effect's reach. Levels of one sum that reach equally far share a row."""
    levels_by_row: dict[tuple[str, ...], list[str]] = {}
    for effect, entry in zip(effects, reach):
        half = _distance_cell(entry.within_50, entry.lower_50, entry.upper_50, unit)
        most = _distance_cell(entry.within_90, entry.lower_90, entry.upper_90, unit)
        note = ""
        if entry.within_90 is None:
            note = "no effect"
        elif entry.may_be_chance:
            half, most, note = "-", "-", "may be chance"
        elif entry.cut_off:
            note = f"not faded at {distance_text(entry.limit)}{unit}"
        levels_by_row.setdefault((effect.title, half, most, note), []).append(effect.level)
    body = [[title, ", ".join(levels), *rest] for (title, *rest), levels in levels_by_row.items()]
    return [["Effect of", "Level", "50% within", "90% within", ""], *body] if body else []


def slope_table(parameters: Parameters, slopes: Mapping[int, tuple[float, float]]) -> TextTable:
    """The table of standardised slopes, from each one's value and standard error by position."""
    body = []
    for position, (value, error) in slopes.items():
        parameter = parameters[position]
        numbers = number(json_safe(value), 4), number(json_safe(error), 3)
        body.append([parameter.estimate.name, ", ".join(parameter.levels), *numbers, ""])
    return [["Amplitude", "Level", "Standardised slope", "Std. error", ""], *body] if body else []


def _distance_cell(value: float | None, lower: float | None, upper: float | None, unit: str) -> str:
    """'12 m (9.5 to 14)'. The limits are left out if there are none, or if they round alike."""
    if value is None:
        return "-"
    cell = distance_text(value) + unit
    if lower is not None and upper is not None and distance_text(lower) != distance_text(upper):
        cell += f" ({distance_text(lower)} to {distance_text(upper)})"
    return cell


def render(template: str, page: Page) -> str:
    """The HTML of the template "report" or "notebook". All of the user's text is escaped."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template(f"{template}.html").render(number=number, **vars(page))
