"""Write a program for AMPL: a model with no data in it, its data, and a script that solves them.

The text is in `templates/`, and this file prepares their variables. The model states the
linearization over index sets, as the paper does, so it is written from the program's `Layout`
and not from its matrix. tests/exchange holds both forms to the same optimum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import printable
from spatialfit.files import atomic_path
from spatialfit.language.model import Estimate
from spatialfit.language.printing import show
from spatialfit.mip.layout import Block, Layout
from spatialfit.mip.program import Program
from spatialfit.mip.writers import ampl_names
from spatialfit.mip.writers.formatting import (
    concatenate,
    format_number,
    format_numbers,
    string_array,
)

# The integrality tolerance is 0 because a w of 1e-7 times a big M lets a second column in.
# Bound strengthening can cut off the optimum of a quadratic objective.
# Both of AMPL's drivers for CPLEX know these names.
CPLEX_OPTIONS = {"mipgap": "1e-7", "absmipgap": "0", "integrality": "0", "boundstr": "0"}
_VALUES_PER_CHUNK = 200_000  # formatted at once


@dataclass(frozen=True)
class _AmplEstimate:
    """One of the user's estimates, with all its levels, as the templates see it.

    Attributes:
        source: Its declaration in the model file.
        stem: The end of every AMPL name that belongs to it, such as `est_STEM`.
        members: By parameter position, the quoted label of each level.
        gridded: Whether it has a grid; otherwise it is linear.
        bounds: (levels, 2), each level's scaled lower and upper bound.
        derived: Whether any of those bounds was derived from the data.
        fixed: The positions of the levels that have a column which no grid affects.
        blocks: The blocks that it is the amplitude of, each after its number from 1.
    """

    source: Estimate
    stem: str
    members: dict[int, str]
    gridded: bool
    bounds: Floats
    derived: bool
    fixed: list[int]
    blocks: list[tuple[int, Block]]

    def has_bound(self, side: int) -> bool:
        """Whether any level has a lower (`side` 0) or an upper (1) bound."""
        return bool(np.isfinite(self.bounds[:, side]).any())

    def default(self, side: int) -> str:
        """The `default` clause for levels that lack that bound. GLPK takes no Infinity as data."""
        return f" default {'-+'[side]}Infinity" if np.isinf(self.bounds[:, side]).any() else ""

    @property
    def has_v_bounds(self) -> bool:
        """Whether its variables v have derived bounds of their own."""
        return any(block.v_bounds is not None for _, block in self.blocks)

    def subscript(self, member: str) -> str:
        """The subscript for one level, which an estimate without levels does not have."""
        return f"[{member}]" if self.source.per else ""


def write(program: Program, path: Path) -> list[Path]:
    """Write the model to `path`, with a .dat and a .run file beside it; return the three."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(number=format_number, comment=printable, text=ampl_names.quoted)
    paths = {kind: path.with_suffix(f".{kind}") for kind in ("dat", "run")} | {"mod": path}
    context = _context(program) | {"files": {kind: file.name for kind, file in paths.items()}}
    with ExitStack() as stack:  # no file is replaced until all three are written
        for kind, file in paths.items():
            scratch = stack.enter_context(atomic_path(file))
            with scratch.open("w", encoding="utf-8", newline="\n") as output:
                output.writelines(environment.get_template(f"{kind}.jinja").generate(context))
    return [paths[kind] for kind in ("mod", "dat", "run")]


def _context(program: Program) -> dict[str, Any]:
    """The variables of the templates."""
    layout = program.layout
    model = layout.separable.problem.model
    estimates = _estimates(layout)
    axis_uses = layout.axis_uses()
    needs_formula = layout.loss.curved and program.tangents is None
    return {
        "layout": layout,
        "file": Path(model.source.name).name,
        "fit": f"{show(model.response)} = {show(model.prediction)}",
        "compact": layout.formulation == "compact",
        "estimates": estimates,
        "tangents": program.tangents,
        "formula": _loss_formula(layout) if needs_formula else None,
        "offsets": [
            (number, block)
            for number, block in enumerate(layout.blocks, 1)
            if block.amplitude is None
        ],
        "axis_uses": axis_uses,
        "followers": [use for use in axis_uses if use.choice != use.leader],
        "constraints": _constraints(layout, estimates),
        "options": " ".join(f"{key}={value}" for key, value in CPLEX_OPTIONS.items()),
        "finite": math.isfinite,
        "data_lines": _data_lines,
    }


def _estimates(layout: Layout) -> list[_AmplEstimate]:
    """The layout's parameters, grouped by the estimate that they are levels of."""
    parameters = layout.separable.problem.parameters
    by_name: dict[str, list[int]] = {}
    for position in layout.units:
        by_name.setdefault(parameters[position].estimate.name, []).append(position)
    estimates = []
    for stem, positions in zip(ampl_names.identifiers(by_name), by_name.values()):
        labels = ampl_names.members(", ".join(parameters[p].levels) for p in positions)
        estimate = _AmplEstimate(
            source=parameters[positions[0]].estimate,
            stem=stem,
            members=dict(zip(positions, labels)),
            gridded=positions[0] in layout.separable.grids,
            bounds=np.array([layout.bounds(p) for p in positions]),
            derived=any(p in layout.derived.bounds for p in positions),
            fixed=[p for p in positions if p in layout.fixed],
            blocks=[
                (number, block)
                for number, block in enumerate(layout.blocks, 1)
                if block.amplitude in positions
            ],
        )
        estimates.append(estimate)
    return estimates


def _constraints(layout: Layout, estimates: list[_AmplEstimate]) -> list[dict[str, Any]]:
    """The model's `subject to`. Each of a row's terms is a coefficient, an estimate and a level."""
    sources = layout.separable.problem.model.constraints
    stems = ampl_names.identifiers(source.name or f"{i}" for i, source in enumerate(sources, 1))
    estimate_of = {p: estimate for estimate in estimates for p in estimate.members}
    return [
        {
            "stem": stem,
            "source": source,
            "limit": upper if math.isinf(lower) else lower,
            "terms": [
                (coefficient, estimate_of[p], estimate_of[p].members[p])
                for p, coefficient in zip(layout.units, row)
                if coefficient
            ],
        }
        for stem, source, row, lower, upper in zip(stems, sources, *layout.constraint_rows())
    ]


def _loss_formula(layout: Layout) -> dict[str, Any]:
    """What it takes to write a curved loss as its own formula, a function of the predictor."""
    misfit = layout.loss.misfit
    formula = misfit.criterion.formula(misfit.link)
    assert formula is not None, "the export has refused a criterion without one"
    link = misfit.criterion.link
    limits = ((">=", link.lowest), ("<=", link.highest)) if layout.loss.bounds_residuals else ()
    return {
        "loss": formula.format(y="measured[j]", x="predictor[j]"),
        "wording": misfit.criterion.wording,
        "meaning": "mean" if not misfit.link.wrapper else f"mean's {misfit.link.name}",
        "range": ",".join(
            f" {sign} {format_number(limit)}" for sign, limit in limits if math.isfinite(limit)
        ),
        "measured": misfit.measured,
        "weights": misfit.weights,
        "known": -layout.target * layout.residual_unit,
    }


def _data_lines(prefix: str, values: Floats) -> Iterator[str]:
    """A vector or a matrix as AMPL data, in chunks of many lines.

    Each value that is not 0 has a line: `prefix`, its subscripts counted from 1, and the value.
    """
    table = values.reshape(len(values), -1)
    labels = string_array([f"{i} " for i in range(1, max(table.shape) + 1)])
    rows_per_chunk = max(1, _VALUES_PER_CHUNK // table.shape[1])
    for start in range(0, len(table), rows_per_chunk):
        row, column = np.nonzero(table[start : start + rows_per_chunk])
        row = row + start
        subscripts = [row, column][: values.ndim]
        cells = format_numbers(table[row, column].astype(float))
        yield concatenate(f"  {prefix}", *map(labels.take, subscripts), cells, "\n").decode()
