"""AMPL: a model file with no data in it, its data file, and a script that solves them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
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
from spatialfit.mip.writers.stream import joined, number, numbers, words

# The integrality tolerance is 0 because a w of 1e-7 times a big M lets a second column in.
# Bound strengthening can cut off the optimum of a quadratic objective.
# Both of AMPL's drivers for CPLEX know these names.
CPLEX_OPTIONS = {"mipgap": "1e-7", "absmipgap": "0", "integrality": "0", "boundstr": "0"}


@dataclass
class _Estimate:
    """One of the user's estimates as the templates see it. `members` are by parameter."""

    source: Estimate
    stem: str
    members: dict[int, str]
    gridded: bool
    bounds: Floats  # for each member, its lower and its upper bound
    derived: bool
    fixed: list[int] = field(default_factory=list)
    blocks: list[tuple[int, Block]] = field(default_factory=list)

    def has_bound(self, side: int) -> bool:
        return bool(np.isfinite(self.bounds[:, side]).any())

    def default(self, side: int) -> str:
        """For the levels that have no bound where others do. GLPK takes no Infinity as data."""
        return f" default {'-+'[side]}Infinity" if np.isinf(self.bounds[:, side]).any() else ""

    @property
    def capped(self) -> bool:
        return any(block.ends is not None for _, block in self.blocks)

    def at(self, member: str) -> str:
        """The subscript for one level, which an estimate without levels does not have."""
        return f"[{member}]" if self.source.per else ""


def write(program: Program, path: Path) -> list[Path]:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(number=number, comment=printable, text=ampl_names.quoted)
    paths = {kind: path.with_suffix(f".{kind}") for kind in ("dat", "run")} | {"mod": path}
    context = _context(program) | {"files": {kind: file.name for kind, file in paths.items()}}
    with ExitStack() as stack:  # no file is replaced until all three are written
        for kind, file in paths.items():
            scratch = stack.enter_context(atomic_path(file))
            with scratch.open("w", encoding="utf-8", newline="\n") as output:
                output.writelines(environment.get_template(f"{kind}.jinja").generate(context))
    return [paths[kind] for kind in ("mod", "dat", "run")]


def _estimates(layout: Layout) -> list[_Estimate]:
    problem = layout.separable.problem
    by_name: dict[str, list[int]] = {}
    for position in layout.units:
        by_name.setdefault(problem.parameters[position].estimate.name, []).append(position)
    found = []
    for stem, own in zip(ampl_names.identifiers(by_name), by_name.values()):
        labels = ampl_names.members(", ".join(problem.parameters[p].levels) for p in own)
        source, gridded = problem.parameters[own[0]].estimate, own[0] in layout.separable.grids
        bounds = np.array([layout.bounds(p) for p in own])
        derived = any(p in layout.derived.bounds for p in own)
        each = _Estimate(source, stem, dict(zip(own, labels)), gridded, bounds, derived)
        each.fixed = [p for p in own if p in layout.fixed]
        each.blocks = [(i, b) for i, b in enumerate(layout.blocks, 1) if b.amplitude in own]
        found.append(each)
    return found


def _context(program: Program) -> dict[str, Any]:
    layout, model = program.layout, program.layout.separable.problem.model
    estimates = _estimates(layout)
    owner = {p: estimate for estimate in estimates for p in estimate.members}
    first: dict[int, int] = {}
    axes = []  # each use of a gridded parameter by a choice, with the choice that came first
    for k, choice in enumerate(layout.choices, 1):
        for axis, indexes in zip(choice.axes, choice.indexes.T):
            values = layout.separable.grids[axis][indexes] / layout.units[axis]
            leader = first.setdefault(axis, k)
            axes.append(
                {
                    "parameter": axis,
                    "choice": k,
                    "leader": leader,
                    "values": values,
                    "indexes": indexes,
                }
            )
    matrix, lower, upper = layout.constraint_rows()
    stems = ampl_names.identifiers(c.name or f"{i}" for i, c in enumerate(model.constraints, 1))
    sides = [
        {
            "stem": stem,
            "source": constraint,
            "limit": high if math.isinf(low) else low,
            "terms": [(c, owner[p], owner[p].members[p]) for p, c in zip(layout.units, row) if c],
        }
        for stem, constraint, row, low, high in zip(stems, model.constraints, matrix, lower, upper)
    ]
    return {
        "layout": layout,
        "file": Path(model.source.name).name,
        "fit": f"{show(model.response)} = {show(model.prediction)}",
        "compact": layout.formulation == "compact",
        "estimates": estimates,
        "tangents": program.tangents,
        "curve": _curve(layout) if layout.loss.curved and program.tangents is None else None,
        "offsets": [(i, b) for i, b in enumerate(layout.blocks, 1) if b.amplitude is None],
        "axes": axes,
        "shared": [axis for axis in axes if axis["choice"] != axis["leader"]],
        "sides": sides,
        "options": " ".join(f"{key}={value}" for key, value in CPLEX_OPTIONS.items()),
        "finite": math.isfinite,
        "listing": _listing,
    }


def _curve(layout: Layout) -> dict[str, Any]:
    """A loss that is written as it is, of the predictor and not of a residual."""
    misfit = layout.loss.misfit
    formula, own = misfit.criterion.formula(misfit.link), misfit.criterion.link
    assert formula is not None, "the export has refused a criterion without one"
    sides = ((">=", own.lowest), ("<=", own.highest)) if misfit.has_edges else ()
    return {
        "loss": formula.format(y="measured[j]", x="predictor[j]"),
        "wording": misfit.criterion.wording,
        "meaning": "mean" if not misfit.link.wrapper else f"mean's {misfit.link.name}",
        "range": ",".join(f" {sign} {number(x)}" for sign, x in sides if math.isfinite(x)),
        "measured": misfit.measured,
        "weights": misfit.weights,
        "known": -layout.target * layout.unit,
    }


def _listing(prefix: str, values: Floats) -> Iterator[str]:
    """Lines of `prefix`, subscripts from 1, and a value, for each value that is not 0."""
    table = values.reshape(len(values), -1)
    counts = words([f"{i} " for i in range(1, max(table.shape) + 1)])
    stride = max(1, 200_000 // table.shape[1])
    for start in range(0, len(table), stride):
        row, column = np.nonzero(table[start : start + stride])
        subscripts = [row + start, column][: values.ndim]
        cells = numbers(table[row + start, column].astype(float))
        yield joined(f"  {prefix}", *map(counts.take, subscripts), cells, "\n").decode()
