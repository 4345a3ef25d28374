"""What `spatialfit check` reports about a model that has no mistakes, as JSON and as text.

That is how each estimate will be searched, how many neighbours the points have, how large the
mixed-integer programs would be, and which backends can solve it. Nothing is fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import TypedDict

import numpy as np

from spatialfit.backends import selection
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted, many, some
from spatialfit.exchange.export import program_for_counting
from spatialfit.geometry.query import CandidateObjects
from spatialfit.language import expressions as e
from spatialfit.language.printing import show
from spatialfit.likelihood.correlation import NEIGHBOURS
from spatialfit.likelihood.fitting import exact_form
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.surrogates import Surrogates
from spatialfit.likelihood.validation import checked_likelihood
from spatialfit.mip import FORMULATIONS
from spatialfit.mip.obstacles import obstacle
from spatialfit.storage.provenance import FORMAT
from spatialfit.text import aligned

_MOST_COEFFICIENTS = 10_000_000  # a larger program is not built just to be measured
_NO_PROGRAM = "none, since the errors are not plain"


class EstimateRole(TypedDict):
    """How an estimate is found.

    Attributes:
        role: "linear" if it is solved for, "gridded" if its values are searched, "random" for a
            random effect, and "criterion" if only the criterion uses it.
        levels: How many values it has, one for each level of its `per` columns.
        grid_size: How many values its grid has, if it has one.
        automatic: Whether that grid was chosen for it, because it has no `step`.
    """

    role: str
    levels: int
    grid_size: int | None
    automatic: bool


class NeighbourCounts(TypedDict):
    """How many pairs of a point and an object one sum runs over.

    Attributes:
        word: "sum", "mean" or "integral".
        merged: Whether the counts are of quadrature nodes, as in an integral, and not of objects.
        table: The table of objects.
        radius: The radius as it is written, if there is one.
        pairs: The count for all points.
        min: The least count of a point.
        mean: The mean count.
        max: The greatest count.
        points_with_none: How many points have no pair.
        points_past_extent: How many reach beyond the bounding box of their plot's objects; None
            unless the objects are single places.
    """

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
    errors: list[str]  # sentences on any random estimates, correlation, groups and limits
    estimates: dict[str, EstimateRole]
    grid_points: int
    columns: int
    sums: list[NeighbourCounts]
    programs: dict[str, dict[str, int]] | str
    backends: list[str]  # those that can solve it
    auto: str  # the one that is chosen by default
    auto_reason: str | None
    warnings: list[str]
    diagnostics: list[dict[str, str]]  # the code, message and remedy of each warning


def explain(problem: Problem) -> Explanation:
    """Describe a problem. Raises what a fit would if the model is not finite on its grid."""
    plain = problem.model.has_plain_errors
    errors = []
    if plain:
        separable, exact = separate(problem), True
    else:  # describe the fit with independent errors that the search would make on its behalf
        likelihood, inner = checked_likelihood(problem), Surrogates(problem)
        form = exact_form(likelihood, inner)
        exact = form is not None
        separable = separate(form.problem) if form else inner.first
        errors = _describe_errors(likelihood, exact)
    backend, reason = selection.automatic(separable)
    _check_finite(separable)
    warnings = [*problem.warnings, *_check_informed(problem)]
    return {
        "format": FORMAT,
        "points": len(problem.points),
        "objects": {name: layer.object_count() for name, layer in problem.dataset.layers.items()},
        "tolerance": problem.dataset.tolerance,
        "criterion": problem.model.criterion.name,
        "errors": errors,
        "estimates": {name: _role(problem, separable, name) for name in problem.model.estimates},
        "grid_points": separable.work.points,
        "columns": separable.work.columns,
        "sums": [
            _neighbours(problem, over)
            for over in problem.model.neighbourhoods
            if over.word != "mean"  # a mean is listed once, by its weights
        ],
        "programs": _programs(separate(problem, FEW_COLUMNS)) if plain else _NO_PROGRAM,
        "backends": [
            name
            for name in selection.capable_backends(separable)
            if exact or not isinstance(selection.get_backend(name), SolverBackend)
        ],
        "auto": backend,
        "auto_reason": reason,
        "warnings": [str(warning) for warning in warnings],
        "diagnostics": [asdict(warning) for warning in warnings],
    }


def _check_informed(problem: Problem) -> Iterator[Diagnostic]:
    """Warn of the estimates, or their levels, on which no point's prediction depends."""
    parameters, used = problem.parameters, problem.model.prediction.estimates
    names = [
        item.name
        for item, informed in zip(parameters.items, parameters.informed)
        if not informed and item.estimate.name in used and not item.estimate.random
    ]
    if names:
        yield Diagnostic(
            "not-informed",
            f"the data cannot inform {some(names, 20)}",
            "Pool rare levels, or ignore it.",
        )


def _describe_errors(likelihood: Likelihood, exact: bool) -> list[str]:
    model, field = likelihood.problem.model, likelihood.correlation
    lines = []
    for effect in likelihood.unknowns.effects:
        levels = counted(len(effect.levels), "level")
        lines.append(f"Random estimate {effect.estimate.name}: one spread for {levels}.")
    if field:
        method = (
            f"Vecchia's approximation ({NEIGHBOURS} neighbours)" if field.approximate else "exact"
        )
        largest = counted(field.largest, "point")
        lines.append(f"Correlation: {model.correlation}, {method}; the largest plot has {largest}.")
    if isinstance(criterion := likelihood.problem.criterion, GroupFamily) and model.group:
        sizes = criterion.groups.sizes
        rows = " to ".join(dict.fromkeys([f"{sizes.min():,}", f"{sizes.max():,}"]))
        lines.append(f"Groups: {len(sizes):,} by {show(model.group)}, of {rows} rows.")
    if limits := likelihood.problem.detection_limits:
        sides = limits.sides(likelihood.problem.response)
        lines.append(f"Censored: {np.sum(sides < 0):,} below a limit, {np.sum(sides > 0):,} above.")
    if not exact:
        lines.append("The errors and the mean are fitted in turn, so the fit will not be proven.")
    return lines


def _check_finite(separable: Separable) -> None:
    """Raise what a fit would, if the model is not finite at the first, middle or last values."""
    problem = separable.problem
    for share in (0.0, 0.5, 1.0):
        values = separable.values_at(
            [round(share * (len(grid) - 1)) for grid in separable.grids.values()]
        )
        evaluator = problem.evaluator(values)
        if not np.isfinite(evaluator.value(problem.predictor)).all():
            diagnosis = diagnose(problem.model, problem.predictor, evaluator)
            if diagnosis.in_data or not (separable.automatic or separable.obstacle):
                raise diagnosis.error


def _role(problem: Problem, separable: Separable, name: str) -> EstimateRole:
    parameters, model = problem.parameters, problem.model
    positions = [i for i, item in enumerate(parameters.items) if item.estimate.name == name]
    size = max((len(separable.grids[i]) for i in positions if i in separable.grids), default=None)
    automatic = size is not None and parameters[positions[0]].estimate.grid_size is None
    role = "linear" if size is None else "gridded"
    if model.estimates[name].random:
        role = "random"
    elif any(name in arg.estimates - model.prediction.estimates for arg in model.arguments):
        role, size = "criterion", model.estimates[name].grid_size
    return {"role": role, "levels": len(positions), "grid_size": size, "automatic": automatic}


def _neighbours(problem: Problem, over: e.Neighbourhood) -> NeighbourCounts:
    pairs = problem.dataset.pairs[over]
    counts = np.bincount(pairs.point, minlength=len(problem.points))
    return {
        "word": "mean" if over.word == "weights" else over.word,
        "merged": problem.dataset.layers[over.table].integrates(over),
        "table": over.table,
        "radius": show(over.radius) if over.radius else None,
        "pairs": len(pairs),
        "min": int(counts.min()),
        "mean": float(counts.mean()),
        "max": int(counts.max()),
        "points_with_none": int((counts == 0).sum()),
        "points_past_extent": _past_extent(problem, problem.dataset.candidates[over]),
    }


def _past_extent(problem: Problem, candidates: CandidateObjects) -> int | None:
    """How many points the largest radius takes beyond the box around their plot's objects."""
    places = problem.dataset.places
    if places is None or candidates.places is None or not len(candidates.objects):
        return None
    points, objects = places.planar(places), candidates.places.planar(places)
    one_plot = np.zeros(len(points), int), np.zeros(len(objects), int)
    point_plots, object_plots = candidates.groups or one_plot
    # One row more than there are plots, for the objects of none, whose code is -1.
    shape = max(point_plots.max(), object_plots.max()) + 2, 2
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    np.minimum.at(low, object_plots, objects)
    np.maximum.at(high, object_plots, objects)
    clearance = np.minimum(points - low[point_plots], high[point_plots] - points).min(axis=1)
    return int((clearance < candidates.radii.max()).sum())


def _programs(separable: Separable) -> dict[str, dict[str, int]] | str:
    """Each formulation's size, or why there is none."""
    if reason := obstacle(separable):
        return reason.message
    entries = separable.work.columns * len(separable.problem.points)
    if entries > _MOST_COEFFICIENTS:
        return f"about {entries:,} coefficients and {separable.work.columns:,} binary variables"
    separable = separable.keeping()
    sizes = {}
    for name in FORMULATIONS:
        program = program_for_counting(separable, name)
        sizes[name] = {
            "variables": len(program.names),
            "binaries": int(program.binary.sum()),
            "rows": len(program.row_names),
            "coefficients": int(program.matrix.nnz),
        }
    return sizes


def explanation_text(facts: Explanation) -> str:
    """The explanation for a terminal, without its warnings."""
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
    for counts in facts["sums"]:
        lines += ["", *_neighbour_lines(counts)]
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


def _neighbour_lines(counts: NeighbourCounts) -> Iterator[str]:
    within = f" within {counts['radius'][:60]}" if counts["radius"] else ""
    total = counted(counts["pairs"], "node" if counts["merged"] else "pair")
    yield f"{counts['word']}({counts['table']}{within}): {total}"
    if not counts["merged"]:
        summary = f"min {counts['min']}, mean {counts['mean']:.1f}, max {counts['max']}"
        yield f"  Neighbours a point: {summary}"
    yield f"  Points with none: {counts['points_with_none']:,}"
    if (past := counts["points_past_extent"]) is not None:
        advice = " (edge effect: see 'inside ... margin')" if past else ""
        yield f"  Points that reach past the objects' extent: {past:,}{advice}"
