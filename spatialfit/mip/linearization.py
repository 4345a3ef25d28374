"""Glover's linearization of v = b * w, and its compact form.

For b in [L, U] and binary w, Glover's four inequalities hold exactly when v = b * w:

    v <= U w        v >= L w        v <= b - L (1 - w)        v >= b - U (1 - w)

As exactly one w of a choice is 1, the compact form keeps the first two and adds sum v = b.
An inequality whose w has the coefficient 0 is left to the bound of v.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.mip.layout import Block, Layout
from spatialfit.mip.losses import Tangents
from spatialfit.mip.program import Program, ProgramBuilder

_INF = math.inf


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{i}" for i in range(1, count + 1)]


def formulate(layout: Layout, tangents: Tangents | None = None) -> Program:
    """With `tangents` the program is linear. Without, a curved loss is left to the writer."""
    build = ProgramBuilder()
    price = layout.price
    (one,) = build.variables(["one"], 1, 1, cost=layout.constant * price)
    parameter = {
        p: int(build.variables([f"p_{p + 1}"], *layout.bounds(p))[0]) for p in layout.units
    }
    selectors = _choose(build, layout, parameter)

    parts: list[tuple[object, object]] = [
        (parameter[p], x[:, None]) for p, x in layout.fixed.items()
    ]
    for number, block in enumerate(layout.blocks, 1):
        carriers = selectors[block.choice]
        if block.amplitude is not None:
            carriers = _multiply(build, layout, block, number, parameter[block.amplitude], carriers)
        parts.append((carriers, block.columns))

    count = len(layout.target)
    if layout.prices:
        for stem, sign, costs in zip(("under", "over"), (1, -1), layout.prices):
            side = build.variables(_numbered(stem, count), 0, _INF, cost=costs * price)
            parts.append((side[:, None], sign))
    else:
        quadratic = price if layout.squares and tangents is None else 0.0
        residual = build.variables(_numbered("r", count), *layout.loss.limits, quadratic=quadratic)
        parts.append((residual[:, None], 1))
        if tangents is not None:
            loss = build.variables(_numbered("loss", count), 0, _INF, cost=price)
            at, slopes = tangents.rows[:, None], tangents.slopes[:, None]
            names = _numbered("tangent", len(at))
            build.rows(names, tangents.levels, _INF, (loss[at], 1), (residual[at], -slopes))
    build.rows(_numbered("fit", count), layout.target, layout.target, *parts)

    matrix, lower, upper = layout.constraint_rows()
    # `one` keeps a row from being empty where its estimates cancel.
    empty = np.where(matrix.any(axis=1), 0.0, 1.0)
    sides = (list(parameter.values()), matrix), (one, empty[:, None])
    build.rows(
        _numbered("side", len(matrix)), lower + empty, upper + empty, *sides[not parameter :]
    )
    return build.program(layout, selectors, tangents)


def _choose(build: ProgramBuilder, layout: Layout, parameter: Mapping[int, int]) -> list[Ints]:
    """One w for each grid point of a choice; the first choice with an axis gives its value."""
    selectors: list[Ints] = []
    first: dict[int, tuple[Ints, Ints]] = {}
    for number, choice in enumerate(layout.choices, 1):
        w = build.variables(_numbered(f"w_{number}", len(choice.indexes)), 0, 1, binary=True)
        build.rows([f"choose_{number}"], 1, 1, (w, 1))
        for axis, indexes in zip(choice.axes, choice.indexes.T):
            if axis in first:
                build.rows([f"agree_{number}_{axis + 1}"], 0, 0, first[axis], (w, -indexes))
                continue
            first[axis] = w, indexes
            values = layout.separable.grids[axis][indexes] / layout.units[axis]
            build.rows([f"value_{axis + 1}"], 0, 0, (parameter[axis], 1), (w, -values))
        selectors.append(w)
    return selectors


def _multiply(
    build: ProgramBuilder, layout: Layout, block: Block, number: int, b: int, w: Ints
) -> Ints:
    assert block.amplitude is not None
    low, high = layout.bounds(block.amplitude)
    size: Floats = block.size
    count = len(size)
    least, most = layout.ends(block)
    v = build.variables(_numbered(f"v_{number}", count), least.clip(max=0), most.clip(0))
    own, switch, scale = (v[:, None], 1), w[:, None], size[:, None]
    if high:
        build.rows(_numbered(f"off_upper_{number}", count), -_INF, 0, own, (switch, -most[:, None]))
    if low:
        build.rows(_numbered(f"off_lower_{number}", count), 0, _INF, own, (switch, -least[:, None]))
    if layout.formulation == "compact":
        build.rows([f"total_{number}"], 0, 0, (v, 1 / size), (b, -1))
        return v
    names = _numbered(f"on_upper_{number}", count)
    build.rows(names, -_INF, -low * size, own, (b, -scale), (switch, -low * scale))
    names = _numbered(f"on_lower_{number}", count)
    build.rows(names, -high * size, _INF, own, (b, -scale), (switch, -high * scale))
    return v


def chosen_indexes(layout: Layout, selected: list[Floats]) -> Ints:
    """The grid point that a solver's w stand for: the inverse of the one-hot encoding."""
    point = dict.fromkeys(layout.separable.grids, 0)
    for choice, w in reversed(list(zip(layout.choices, selected))):
        point.update(zip(choice.axes, choice.indexes[int(np.argmax(w))].tolist()))
    return np.array(list(point.values()), dtype=np.intp)
