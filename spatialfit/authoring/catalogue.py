"""List the installed forms and functions, with their formulas."""

from __future__ import annotations

from itertools import takewhile
from typing import TypedDict

from spatialfit.language.operations import plugin_functions
from spatialfit.language.sources import library_forms
from spatialfit.plugins import registered


class FormEntry(TypedDict):
    """An entry of `forms --json`."""

    name: str
    call: str
    formula: str
    description: str
    library: str


def forms() -> list[FormEntry]:
    """Every form of the installed libraries, and then every function of a plugin.

    A form's description is the comment just above it in its library.
    """
    listed: list[FormEntry] = []
    for name, (library, form) in library_forms().items():
        lines_above = form.span.source.text[: form.span.start].splitlines()
        comment = list(takewhile(lambda line: line.startswith("#"), reversed(lines_above)))
        listed.append(
            {
                "name": name,
                "call": f"{name}({', '.join(form.arguments)})",
                "formula": form.body.span.text if form.body.span else "",
                "description": " ".join(line.lstrip("# ") for line in reversed(comment)),
                "library": library,
            }
        )
    for name in plugin_functions():
        target = registered("functions")[name].value
        call, formula = f"{name}(...)", f"the Python function {target}"
        library = target.partition(":")[0]
        listed.append(
            {"name": name, "call": call, "formula": formula, "description": "", "library": library}
        )
    return listed
