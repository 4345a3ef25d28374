"""What `spatialfit check` says of a sound model: its split, its neighbours, its programs."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from spatialfit.backends import selection
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.errors import counted, many, some
from spatialfit.exchange.export import sketch_program
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.kinds.cells import Cells
from spatialfit.geometry.query import Reach
from spatialfit.language import expressions as e
from spatialfit.language.printing import show
from spatialfit.likelihood.correlation import NEIGHBOURS
from spatialfit.likelihood.fitting import exact_form
from spatialfit.likelihood.inner import Inner
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.refusals import prepared
from spatialfit.mip import FORMULATIONS
from spatialfit.mip.obstacles import obstacle
from spatialfit.storage.provenance import FORMAT
from spatialfit.text import aligned

_MOST_COEFFICIENTS = 10_000_000  # a larger program is not built just to be measured
_NO_PROGRAM = "none, since the errors are not plain"


class Role(TypedDict):
    role: str
    levels: int
    grid_size: int | None
    automatic: bool


class Neighbours(TypedDict):
    """For an integral or a mean over shapes or cells, the counts are of `merged` nodes."""

    word: str
    merged: bool
    table: str
    radius: str | None
    pairs: int
    min: int
    mean: float
    max: int
    points_with_none: int
    points_past_extent: int | None


class Explanation(TypedDict):
    """The keys of `check --json`. `programs` has each formulation's sizes, or why there is none."""

    format: int
    points: int
    objects: dict[str, int]
    tolerance: float  # the checked relative error of integrals and means
    criterion: str
    errors: list[str]  # what the fit estimates of them, and how; empty for plain ones
    estimates: dict[str, Role]
    grid_points: int
    columns: int
    sums: list[Neighbours]
    programs: dict[str, dict[str, int]] | str
    backends: list[str]
    auto: str
    auto_reason: str | None
    warnings: list[str]


def explain(problem: Problem) -> Explanation:
    parameters, plain, errors = problem.parameters, problem.model.plain, []
    if plain:
        separable, exact = separate(problem), True
    else:  # what follows describes the plain fit that the exact search makes on its behalf
        likelihood, inner = prepared(problem), Inner(problem)
        held = exact_form(likelihood, inner)
        separable, exact = separate(held.problem) if held else inner.first, held is not None
        errors = _errors(likelihood, exact)
    backend, reason = selection.automatic(separable)
    _try_grid_ends(separable)
    warnings = list(problem.warnings)
    used = problem.model.prediction.estimates
    silent = [
        x.name
        for x, ok in zip(parameters.items, parameters.informed)
        if not ok and x.estimate.name in used and not x.estimate.random
    ]
    if silent:
        warnings.append(f"the data cannot inform {some(silent, 20)}")
    return {
        "format": FORMAT,
        "points": len(problem.points),
        "objects": {name: _count(layer) for name, layer in problem.dataset.layers.items()},
        "tolerance": problem.dataset.tolerance,
        "criterion": problem.model.criterion.name,
        "errors": errors,
        "estimates": {name: _role(problem, separable, name) for name in problem.model.estimates},
        "grid_points": separable.work.points,
        "columns": separable.work.columns,
        "sums": [
            _neighbours(problem, over)
            for over in problem.model.neighbourhoods
            if over.word != "mean"
        ],
        "programs": _programs(separate(problem, FEW_COLUMNS)) if plain else _NO_PROGRAM,
        "backends": [
            name
            for name in selection.able(separable)
            if exact or not isinstance(selection.get_backend(name), SolverBackend)
        ],
        "auto": backend,
        "auto_reason": reason,
        "warnings": [str(each) for each in warnings],
    }


def _count(layer: Layer) -> int:
    """A raster's table holds only the cells that some pair names."""
    return (
        layer.raster.rows * layer.raster.columns if isinstance(layer, Cells) else len(layer.table)
    )


def _errors(likelihood: Likelihood, exact: bool) -> list[str]:
    model, field, lines = likelihood.problem.model, likelihood.field, []
    for effect in likelihood.unknowns.effects:
        levels = counted(len(effect.levels), "level")
        lines.append(f"Random estimate {effect.estimate.name}: one spread for {levels}.")
    if field:
        method = (
            f"Vecchia's approximation ({NEIGHBOURS} neighbours)" if field.approximate else "exact"
        )
        largest = counted(field.largest, "point")
        lines.append(f"Correlation: {model.correlation}, {method}; the largest plot has {largest}.")
    if not exact:
        lines.append("The errors and the mean are fitted in turn, so the fit will not be proven.")
    return lines


def _try_grid_ends(separable: Separable) -> None:
    """Raise what a fit would, if the model is not finite at the first, middle or last values."""
    problem = separable.problem
    for share in (0.0, 0.5, 1.0):
        values = separable.values_at(
            [round(share * (len(g) - 1)) for g in separable.grids.values()]
        )
        evaluator = problem.evaluator(values)
        if not np.isfinite(evaluator.value(problem.predictor)).all():
            found = diagnose(problem.model, problem.predictor, evaluator)
            if found.in_data or not (separable.automatic or separable.obstacle):
                raise found.error


def _role(problem: Problem, separable: Separable, name: str) -> Role:
    parameters, model = problem.parameters, problem.model
    own = [p for p, item in enumerate(parameters.items) if item.estimate.name == name]
    size = max((len(separable.grids[p]) for p in own if p in separable.grids), default=None)
    automatic = size is not None and parameters[own[0]].estimate.grid_size is None
    role = "linear" if size is None else "gridded"
    if model.estimates[name].random:
        role = "random"
    elif any(name in x.estimates - model.prediction.estimates for x in model.arguments):
        role, size = "criterion", model.estimates[name].grid_size
    return {"role": role, "levels": len(own), "grid_size": size, "automatic": automatic}


def _neighbours(problem: Problem, over: e.Neighbourhood) -> Neighbours:
    pairs = problem.dataset.pairs[over]
    counts = np.bincount(pairs.index[problem.model.points.name], minlength=len(problem.points))
    return {
        "word": "mean" if over.word == "weights" else over.word,
        "merged": over.word != "sum" and bool(problem.dataset.layers[over.table].dimension),
        "table": over.table,
        "radius": show(over.radius) if over.radius else None,
        "pairs": len(pairs),
        "min": int(counts.min()),
        "mean": float(counts.mean()),
        "max": int(counts.max()),
        "points_with_none": int((counts == 0).sum()),
        "points_past_extent": _past_extent(problem, problem.dataset.reach[over]),
    }


def _past_extent(problem: Problem, reach: Reach) -> int | None:
    """The points that the largest radius takes beyond the box around their plot's objects."""
    places = problem.dataset.places
    if places is None or reach.places is None or not len(reach.objects):
        return None
    here, there = places.flattened(places), reach.places.flattened(places)
    ours, theirs = reach.groups or (np.zeros(len(here), int), np.zeros(len(there), int))
    low, high = (np.full((max(ours.max(), theirs.max()) + 2, 2), x) for x in (np.inf, -np.inf))
    np.minimum.at(low, theirs, there)
    np.maximum.at(high, theirs, there)
    clearance = np.minimum(here - low[ours], high[ours] - here).min(axis=1)
    return int((clearance < reach.radii.max()).sum())


def _programs(separable: Separable) -> dict[str, dict[str, int]] | str:
    """Each formulation's size, or why there is none."""
    if found := obstacle(separable):
        return found.message
    entries = separable.work.columns * len(separable.problem.points)
    if entries > _MOST_COEFFICIENTS:
        return f"about {entries:,} coefficients and {separable.work.columns:,} binary variables"
    separable, sizes = separable.keeping(), {}
    for name in FORMULATIONS:
        program = sketch_program(separable, name)
        sizes[name] = {
            "variables": len(program.names),
            "binaries": int(program.binary.sum()),
            "rows": len(program.row_names),
            "coefficients": int(program.matrix.nnz),
        }
    return sizes


def explanation_text(facts: Explanation) -> str:
    tables = [counted(count, "object") + f" in {name}" for name, count in facts["objects"].items()]
    lines = [f"No mistakes found. {', '.join([counted(facts['points'], 'point'), *tables])}.", ""]
    rows = [["Estimate", "Role", "Levels", "Grid values"]]
    for name, role in facts["estimates"].items():
        size = f"{role['grid_size']:,}" if role["grid_size"] else ""
        kind = role["role"] + (" (automatic)" if role["automatic"] else "")
        rows.append([name, kind, str(role["levels"]), size])
    size = many(facts["grid_points"])
    lines += [aligned(rows, left=2), f"Grid points: {size}. Columns: {facts['columns']:,}."]
    lines += facts["errors"]
    for each in facts["sums"]:
        within = f" within {each['radius'][:60]}" if each["radius"] else ""
        nodes = counted(each["pairs"], "node" if each["merged"] else "pair")
        lines += ["", f"{each['word']}({each['table']}{within}): {nodes}"]
        if not each["merged"]:
            counts = f"min {each['min']}, mean {each['mean']:.1f}, max {each['max']}"
            lines.append(f"  Neighbours a point: {counts}")
        lines.append(f"  Points with none: {each['points_with_none']:,}")
        if (past := each["points_past_extent"]) is not None:
            advice = " (edge effect: see 'inside ... margin')" if past else ""
            lines.append(f"  Points that reach past the objects' extent: {past:,}{advice}")
    if facts["tolerance"]:
        lines += ["", f"Integrals and means are exact to {facts['tolerance']:.1g}, relative."]
    programs = facts["programs"]
    if isinstance(programs, str):
        lines += ["", f"Mixed-integer program: {programs}"]
    else:
        rows = [[name, *(f"{x:,}" for x in sizes.values())] for name, sizes in programs.items()]
        lines += [
            "",
            aligned([["Formulation", "Variables", "Binaries", "Rows", "Coefficients"], *rows]),
        ]
    why = f", because {facts['auto_reason']}" if facts["auto_reason"] else ""
    lines += ["", f"Backends that can solve it: {', '.join(facts['backends'])}"]
    return "\n".join([*lines, f"auto takes {facts['auto']}{why}."])
