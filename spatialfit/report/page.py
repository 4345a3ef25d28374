"""The report as one offline HTML page, and the smaller view for a notebook."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spatialfit.inference.effects import Effect
from spatialfit.inference.reach import Extent
from spatialfit.report.narrative import distance
from spatialfit.report.pictures import Picture
from spatialfit.text import number

Cells = Sequence[Sequence[str]]  # a heading row, and then the others


@dataclass(frozen=True)
class Page:
    """`result` is the JSON. A notebook shows only the fields that have no default."""

    result: Mapping[str, Any]
    lead: Sequence[str]
    figures: Sequence[tuple[str, str]]
    estimates: Cells
    proven: bool = False
    reach: Cells = ()
    methods: str = ""
    pictures: Mapping[str, Picture] = field(default_factory=dict)
    notes: Sequence[str] = ()  # warnings about the page itself


def reach_table(effects: Sequence[Effect], reach: Sequence[Extent], unit: str) -> Cells:
    """Levels of one sum that reach equally far share a row."""

    def cell(value: float | None, lower: float | None, upper: float | None) -> str:
        ends = (
            ""
            if lower is None or upper is None or distance(lower) == distance(upper)
            else f" ({distance(lower)} to {distance(upper)})"
        )
        return "-" if value is None else distance(value) + unit + ends

    rows: dict[tuple[str, ...], list[str]] = {}
    for effect, each in zip(effects, reach):
        note = f"not faded at {distance(each.limit)}{unit}" if each.cut_off else ""
        half = cell(each.within_50, each.lower_50, each.upper_50)
        most = cell(each.within_90, each.lower_90, each.upper_90)
        note = "no effect" if each.within_90 is None else note
        rows.setdefault((effect.title, half, most, note), []).append(effect.level)
    body = [[title, ", ".join(levels), *rest] for (title, *rest), levels in rows.items()]
    return [["Effect of", "Level", "50% within", "90% within", ""], *body] if body else []


def render(template: str, page: Page) -> str:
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
