"""Build the rows and variables of a mixed-integer program, by Glover's linearization.

A gridded term needs the products v[r] = b * w[r] of an amplitude b in [L, U] and binary variables
w[r], one for each grid point. Glover's four inequalities hold exactly when v = b * w:

    off_upper:  v <= U w                off_lower:  v >= L w
    on_upper:   v <= b - L (1 - w)      on_lower:   v >= b - U (1 - w)

The first pair makes v = 0 if w is 0, and the second makes v = b if w is 1. As exactly one w of a
choice is 1, the "compact" formulation replaces all second pairs by the one row `sum of v = b`.
Where U or L is 0, its inequality of the first pair is left to the bound of v. Each v is scaled
by its block's `size`, and so are b, L and U in its rows.

The names in the program, with numbers counted from 1:

    one                 fixed at 1; its cost is the objective's constant
    p_N                 the parameter at position N, scaled
    w_K_R, v_T_R        grid point R of choice K, and of block T
    r_J                 residual J; for a piecewise-linear loss, under_J - over_J
    loss_J              the loss of residual J, where tangent cuts stand for it

    choose_K            exactly one w of choice K is 1
    value_N, agree_K_N  the first choice with parameter N sets its value, and later ones agree
    total_T             the compact row of block T
    fit_J               the terms and residual J add up to the target
    tangent_C, side_C   a tangent cut, and a row of the model's `subject to`
"""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.mip.layout import Block, Layout
from spatialfit.mip.losses import Tangents
from spatialfit.mip.program import Entries, Program, ProgramBuilder


def formulate(layout: Layout, tangents: Tangents | None = None) -> Program:
    """The program of a layout.

    With `tangents` it is linear. Without them, squares become a quadratic objective, and a curved
    loss is left out: only the AMPL writer can add it.
    """
    builder = ProgramBuilder()
    (one,) = builder.variables(["one"], 1, 1, cost=layout.constant * layout.objective_factor)
    parameters = {
        p: int(builder.variables([f"p_{p + 1}"], *layout.bounds(p))[0]) for p in layout.units
    }
    selectors = _add_choices(builder, layout, parameters)

    terms: list[Entries] = [(parameters[p], column[:, None]) for p, column in layout.fixed.items()]
    for number, block in enumerate(layout.blocks, 1):
        w = selectors[block.choice]
        if block.amplitude is None:
            terms.append((w, block.columns))
        else:
            v = _add_products(builder, layout, block, number, parameters[block.amplitude], w)
            terms.append((v, block.columns))
    residuals = _add_residuals(builder, layout, tangents)
    names = _numbered("fit", len(layout.target))
    builder.rows(names, layout.target, layout.target, *terms, *residuals)

    _add_constraints(builder, layout, parameters, one)
    return builder.program(layout, selectors, tangents)


def chosen_indexes(layout: Layout, w_values: list[Floats]) -> Ints:
    """The grid point that a solver picked, as one index for each of the `Separable`'s grids.

    `w_values` has the values of each choice's binary variables. If two choices disagree on a
    parameter, the first one counts.
    """
    point = dict.fromkeys(layout.separable.grids, 0)
    for choice, w in reversed(list(zip(layout.choices, w_values))):
        point.update(zip(choice.axes, choice.indexes[int(np.argmax(w))].tolist()))
    return np.array(list(point.values()), dtype=np.intp)


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{i}" for i in range(1, count + 1)]


def _add_choices(
    builder: ProgramBuilder, layout: Layout, parameters: Mapping[int, int]
) -> list[Ints]:
    """Add each choice's binary variables, tie the gridded parameters to them, and return them."""
    selectors: list[Ints] = []
    leading: dict[int, Entries] = {}  # each parameter's grid index, by its first choice
    uses = layout.axis_uses()
    for number, choice in enumerate(layout.choices, 1):
        w = builder.variables(_numbered(f"w_{number}", len(choice.indexes)), 0, 1, binary=True)
        builder.rows([f"choose_{number}"], 1, 1, (w, 1))
        for use in (use for use in uses if use.choice == number):
            p = use.parameter
            if use.leader == number:
                leading[p] = w, use.indexes
                builder.rows([f"value_{p + 1}"], 0, 0, (parameters[p], 1), (w, -use.values))
            else:
                builder.rows([f"agree_{number}_{p + 1}"], 0, 0, leading[p], (w, -use.indexes))
        selectors.append(w)
    return selectors


def _add_products(
    builder: ProgramBuilder, layout: Layout, block: Block, number: int, b: int, w: Ints
) -> Ints:
    """Add and return variables v that equal `size * b * w`. `b` and `w` are variables' indexes."""
    assert block.amplitude is not None
    low, high = layout.bounds(block.amplitude)
    least, most = layout.v_bounds(block)
    size = block.size

    def names(stem: str) -> list[str]:
        return _numbered(f"{stem}_{number}", len(size))

    def one_per_row(variables: Ints, coefficients: Floats) -> Entries:
        return variables[:, None], coefficients[:, None]

    v = builder.variables(names("v"), least.clip(max=0), most.clip(min=0))
    plus_v = one_per_row(v, np.ones(len(v)))
    if high:
        builder.rows(names("off_upper"), -inf, 0, plus_v, one_per_row(w, -most))
    if low:
        builder.rows(names("off_lower"), 0, inf, plus_v, one_per_row(w, -least))
    if layout.formulation == "compact":
        builder.rows([f"total_{number}"], 0, 0, (v, 1 / size), (b, -1))
        return v
    minus_b = b, -size[:, None]
    builder.rows(names("on_upper"), -inf, -low * size, plus_v, minus_b, one_per_row(w, -low * size))
    builder.rows(
        names("on_lower"), -high * size, inf, plus_v, minus_b, one_per_row(w, -high * size)
    )
    return v


def _add_residuals(
    builder: ProgramBuilder, layout: Layout, tangents: Tangents | None
) -> list[Entries]:
    """Add the residuals with their costs, and return their entries in the `fit` rows."""
    count, factor = len(layout.target), layout.objective_factor
    if costs := layout.residual_costs:
        under = builder.variables(_numbered("under", count), 0, inf, cost=costs[0] * factor)
        over = builder.variables(_numbered("over", count), 0, inf, cost=costs[1] * factor)
        return [(under[:, None], 1), (over[:, None], -1)]

    quadratic = factor if layout.squares and tangents is None else 0.0
    lower, upper = layout.loss.residual_bounds
    residual = builder.variables(_numbered("r", count), lower, upper, quadratic=quadratic)
    if tangents is not None:
        loss = builder.variables(_numbered("loss", count), 0, inf, cost=factor)
        rows = tangents.rows[:, None]
        builder.rows(
            _numbered("tangent", len(rows)),
            tangents.intercepts,
            inf,
            (loss[rows], 1),
            (residual[rows], -tangents.slopes[:, None]),
        )
    return [(residual[:, None], 1)]


def _add_constraints(
    builder: ProgramBuilder, layout: Layout, parameters: Mapping[int, int], one: int
) -> None:
    """Add the model's `subject to`."""
    matrix, lower, upper = layout.constraint_rows()
    entries: list[Entries] = [(list(parameters.values()), matrix)] if parameters else []
    # No row may be empty. So where its estimates cancel, `one` is added to both sides.
    filler = np.where(matrix.any(axis=1), 0.0, 1.0)
    entries.append((one, filler[:, None]))
    builder.rows(_numbered("side", len(matrix)), lower + filler, upper + filler, *entries)
