"""The report as one offline HTML page, and the smaller view for a notebook."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spatialfit.results import wording


def render(
    template: str,
    result: Mapping[str, Any],
    verdict: str,
    figures: Sequence[tuple[str, str]],
    rows: Sequence[Sequence[str]],
    pictures: Mapping[str, bytes],
) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(f"{template}.html").render(
        result=result,
        verdict=verdict,
        figures=figures,
        rows=rows,
        pictures={name: base64.b64encode(data).decode() for name, data in pictures.items()},
        number=wording.number,
    )
