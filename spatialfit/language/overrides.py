"""Apply `--set NAME=VALUE` to a model's constants and grids."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from spatialfit.errors import UsageError, suggest
from spatialfit.language import syntax
from spatialfit.language.expressions import Expr, Number, Text
from spatialfit.language.labels import label

_GRID_PARTS = ("step", "min", "max")


def apply_overrides(
    definitions: Mapping[str, syntax.Definition], overrides: Mapping[str, str]
) -> tuple[dict[str, syntax.Definition], dict[str, dict[str, float]]]:
    """Apply overrides, whose keys are like `k`, `k.LEVEL` or `scale.step`.

    Returns:
        The definitions with their constants changed, and for each estimate that is overridden
        its new "step", "min" or "max".

    Raises:
        UsageError: A key names nothing that can be set, or a value is not a finite number.
    """
    changed = dict(definitions)
    grids: dict[str, dict[str, float]] = {}
    for key, text in overrides.items():
        name, _, part = key.partition(".")
        definition = changed.get(name)
        if isinstance(definition, syntax.EstimateStatement):
            if part not in _GRID_PARTS:
                remedy = f"Set {name}.step, {name}.min or {name}.max."
                raise UsageError(f"--set {key}: '{name}' is an estimate", remedy=remedy)
            grids.setdefault(name, {})[part] = _number(key, text)
        elif isinstance(definition, syntax.ConstStatement):
            changed[name] = replace(definition, value=_constant(definition, key, part, text))
        else:
            kinds = syntax.EstimateStatement | syntax.ConstStatement
            known = [
                name for name, statement in definitions.items() if isinstance(statement, kinds)
            ]
            raise UsageError(
                f"--set {key}: the model has no constant or estimate '{name}'",
                remedy=suggest(name, known),
            )
    return changed, grids


def _constant(
    const: syntax.ConstStatement, key: str, level: str, text: str
) -> Expr | dict[str | None, Expr]:
    """A constant's new value. Without a `level`, one number replaces those of all levels."""
    if isinstance(const.value, dict):
        number = Number(_number(key, text))
        if not level:
            return {None: number}
        if label(level) not in const.value and None not in const.value:
            remedy = suggest(level, filter(None, const.value), "levels")
            raise UsageError(f"--set {key}: '{const.name}' has no such level", remedy=remedy)
        return const.value | {None if level == "else" else label(level): number}
    if level:
        remedy = f"Write --set {const.name}=VALUE."
        raise UsageError(f"--set {key}: '{const.name}' is a single constant", remedy=remedy)
    if isinstance(const.value, Text):
        in_quotes = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
        return Text(label(text[1:-1] if in_quotes else text), span=const.value.span)
    return Number(_number(key, text), span=const.value.span)


def _number(key: str, text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        remedy = "Give a number such as 0.5, with a decimal point."
        raise UsageError(f"--set {key}: '{text}' is not a finite number", remedy=remedy)
    return value
