"""A fit in sentences: the few that lead its report, and a paragraph of methods for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.errors import counted
from spatialfit.inference.effects import Effect
from spatialfit.inference.reach import Extent
from spatialfit.inference.statistics import Statistics
from spatialfit.inference.uncertainty import Uncertainty
from spatialfit.language.model import Estimate
from spatialfit.language.printing import show
from spatialfit.report import summary
from spatialfit.version import __version__

_MOST_IN_LEAD = 3  # sums that the lead names one by one; the table of reach has them all


def unit(problem: Problem) -> str:
    """' m' where distances are known to be metres, and otherwise nothing."""
    systems = [layer.system() for layer in problem.dataset.layers.values()]
    known = any(not each.is_bare for each in [*systems, *filter(None, [problem.dataset.places])])
    return " m" if known else ""


def distance_label(problem: Problem) -> str:
    return "Distance (m)" if unit(problem) else "Distance"


def effect_label(problem: Problem, effect: Effect) -> str:
    """What the height of an effect's curve is."""
    if effect.unit == "weight":
        return "Relative weight in the mean"
    metric = {"length": "1 m", "area": "1 m²"} if unit(problem) else {}
    one = "one object" if effect.unit == "object" else f"unit {effect.unit}"
    return f"Effect of {metric.get(effect.unit, one)} on {response_name(problem)}"


def response_name(problem: Problem) -> str:
    return show(problem.model.response).replace(f"{problem.model.points.name}.", "")


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _data(problem: Problem) -> str:
    """'60 points in 3 plots, from their surroundings in trees (200 points)'."""
    dataset = problem.dataset
    plots = len(set(dataset.plots.codes.tolist()))
    text = counted(len(problem.points), "point") + (f" in {plots:,} plots" if plots > 1 else "")
    tables = []
    for name, layer in dataset.layers.items():
        what = layer.noun if layer.dimension else "objects"
        is_raster = layer.dimension and layer.table.sheet.geometry is None
        tables.append(f"the {what if is_raster else f'{len(layer.table):,} {what}'} of '{name}'")
    return f"{text}, from {_listed(tables)}" if tables else text


def lead(
    outcome: Outcome, statistics: Statistics, effects: Sequence[Effect], reach: Sequence[Extent]
) -> list[str]:
    """What was fitted, what is proven, and how far the influence reaches."""
    problem, share = outcome.separable.problem, statistics.r_squared
    what = f"The model predicts {response_name(problem)} at {_data(problem)}"
    if share is not None:
        explained = f"{math.floor(100 * share + 1e-9)}%" if share > 0 else "none"
        what += f", and explains {explained} of its variation"
    proof = summary.verdict(outcome)
    if outcome.solution.proven == "grid":
        proof += (
            " The grid is every combination of the values that the model lists or steps through."
        )
    return [what + ".", proof, *_reach(problem, effects, reach)]


def _reach(problem: Problem, effects: Sequence[Effect], reach: Sequence[Extent]) -> Iterator[str]:
    groups: dict[str, list[Extent]] = {}
    for effect, extent in zip(effects, reach):
        if extent.within_90 is not None:
            groups.setdefault(effect.title, []).append(extent)
    if len(groups) > _MOST_IN_LEAD:
        groups = {"each kind of neighbour": [each for own in groups.values() for each in own]}
    clauses: list[str] = []
    varied = False
    for title, own in groups.items():
        half = _span([each.within_50 or 0.0 for each in own]) + unit(problem)
        most = _span([each.within_90 or 0.0 for each in own]) + unit(problem)
        varied |= len({each.within_90 for each in own}) > 1 and " to " in half + most
        clauses.append(
            f"for {title}, within {half} and {most}"
            if clauses
            else f"Half of the influence of {title} arises within {half}, and 90% within {most}"
        )
    if not clauses:
        return
    text = "; ".join(clauses) + ("" if unit(problem) else ", in the data's unit of distance")
    text += " (the range is over the levels)." if varied else "."
    sized = [each for own in groups.values() for each in own]
    if short := [each for each in sized if each.cut_off]:
        which = "It" if len(short) == len(sized) else "Some of it"
        limit = _span([each.limit for each in short]) + unit(problem)
        text += (
            f" {which} has not faded where the model stops counting, at {limit}, so that limit "
            "shapes these distances: try a wider one."
        )
    yield text


def distance(value: float) -> str:
    """To three digits, and never with an exponent for large ones."""
    return f"{float(f'{value:.3g}'):,.12g}"


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(distance, (min(values), max(values)))))


def methods(outcome: Outcome, spread: Uncertainty, reach: Sequence[Extent]) -> str:
    """It states only what this fit did."""
    problem = outcome.separable.problem
    model, criterion = problem.model, problem.model.criterion
    weighted = f", weighted by {show(model.weights)}" if model.weights else ""
    how = f"minimising the {criterion.wording}"
    if not model.plain:
        family = "normal" if criterion.quadratic else str(criterion).replace("_", " ")
        how = f"maximum likelihood ({family} errors)"
    formula = show(model.prediction).replace(repr(math.pi), "pi")
    sentences = [
        f"We modelled {response_name(problem)} at {_data(problem)}, as {formula}.",
        *_data_sentences(problem),
        f"Parameters were estimated by {how}{weighted}, with spatialfit {__version__}.",
        *_estimate_sentences(problem),
        _search(outcome),
        *_uncertainty(problem, spread),
    ]
    if any(each.within_90 is not None for each in reach):
        evenly = {each.basis for each in reach} == {"even"}
        sentences.append(
            "We summarised each influence curve by the distances within which 50% and 90% of its "
            f"total size arise{', for evenly spread neighbours' if evenly else ''}."
        )
    return " ".join(sentences)


def _data_sentences(problem: Problem) -> Iterator[str]:
    dataset, region = problem.dataset, problem.model.points.inside
    if dataset.plot_columns:
        yield f"Neighbours were sought only within the same {_listed(dataset.plot_columns)}."
    if region and region.margin:
        yield f"Points within {region.margin:g}{unit(problem)} of the boundary were not used."
    if dataset.left_out:
        yield f"We left out {counted(dataset.left_out, 'point')} for which a value was lacking."


def _estimate_sentences(problem: Problem) -> Iterator[str]:
    model = problem.model
    used = {
        item.estimate.name for item, ok in zip(problem.parameters.items, problem.relevant) if ok
    }
    estimates = [each for each in model.estimates.values() if each.name in used]
    for columns in dict.fromkeys(each.per for each in estimates if each.per):
        for random in (False, True):
            if names := [x.name for x in estimates if x.per == columns and x.random == random]:
                each = " and ".join(map(show, columns))
                yield (
                    f"For each {each}, we treated {_listed(names)} as a normal random effect."
                    if random
                    else f"We estimated {_listed(names)} separately for each {each}."
                )
    if model.correlation:
        yield f"The errors had {model.correlation} spatial correlation, with a nugget."
    if ranges := [f"{x.name} {allowed}" for x in estimates if (allowed := _allowed(x))]:
        yield f"We allowed {_listed(ranges)}."
    if model.constraints:
        yield f"The estimates had to meet {counted(len(model.constraints), 'linear constraint')}."


def _allowed(estimate: Estimate) -> str:
    if estimate.choices is not None:
        return f"to be one of {{{', '.join(f'{x:g}' for x in estimate.choices)}}}"
    if estimate.bounded:
        steps = f" in steps of {estimate.step:g}" if estimate.step else ""
        return f"from {estimate.lower:g} to {estimate.upper:g}{steps}"
    if math.isfinite(estimate.lower):
        return f"from {estimate.lower:g} upwards"
    return f"up to {estimate.upper:g}" if math.isfinite(estimate.upper) else ""


def _search(outcome: Outcome) -> str:
    solution = outcome.solution
    if summary.is_proven(outcome):
        gap = max(solution.gap, summary.RANGE_GAP if solution.status == "refined" else 0)
        return (
            "A global search proved that no other permitted values lower the objective by more "
            f"than one part in {1 / gap:,.0f}."
            if gap
            else "A global search proved this fit the best."
        )
    if solution.bound is not None and solution.bound > 0:
        return (
            "The search did not prove this fit the best, but showed that no permitted values lower "
            f"the objective by more than {summary.percent(1 - solution.bound / outcome.objective)}."
        )
    if solution.status == "refined":
        return "The best point of a grid was found by an exact search, and then refined locally."
    return "The search gives no guarantee that this fit is the global optimum."


def _uncertainty(problem: Problem, spread: Uncertainty) -> Iterator[str]:
    level = f"{100 * spread.level:g}%"
    if spread.intervals is not None:
        kind = "block-bootstrap" if spread.blocked else "profile-likelihood"
        yield f"Intervals are {level} {kind} intervals."
    if drawn := spread.drawn:
        units = "the points" if drawn.unit == "points" else f"{drawn.units:,} whole {drawn.unit}"
        yield (
            f"Bands around the curves are pointwise {level} limits from {len(drawn.values):,} "
            f"bootstrap resamples of {units} (seed {spread.seed})."
        )
    if problem.model.plain and not spread.blocked and (spread.intervals or drawn):
        yield "These assume independent errors."
