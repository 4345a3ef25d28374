"""Write the report's paragraph of methods, which a user can adapt for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.errors import counted
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.reach import EffectReach
from spatialfit.inference.statistics import is_change_point
from spatialfit.inference.uncertainty import Uncertainty
from spatialfit.language.expressions import Expr
from spatialfit.language.model import Estimate
from spatialfit.language.printing import show
from spatialfit.report import summary
from spatialfit.report.wording import (
    data_phrase,
    listed,
    prediction_name,
    response_name,
    unit_suffix,
)
from spatialfit.version import __version__


def methods_paragraph(
    fitted_model: FittedModel, uncertainty: Uncertainty, reach: Sequence[EffectReach]
) -> str:
    """The data, model, search, tests and intervals in prose. It states only what this fit did."""
    outcome, problem = fitted_model.outcome, fitted_model.problem
    model, criterion = problem.model, problem.model.criterion
    weighted = f", weighted by {show(model.weights)}" if model.weights else ""
    method = f"minimising the {criterion.wording}"
    if not model.has_plain_errors:
        family = "normal" if criterion.quadratic else str(criterion).replace("_", " ")
        method = f"maximum likelihood ({family} {'model' if model.group else 'errors'})"
    sentences = [
        f"We modelled {prediction_name(problem)} at {data_phrase(problem)}, "
        f"as {_formula(model.prediction)}.",
        *_response_sentences(problem),
        *_data_sentences(problem),
        f"Parameters were estimated by {method}{weighted}, with spatialfit {__version__}.",
        *_estimate_sentences(problem),
        _search_sentence(outcome),
        *_uncertainty_sentences(fitted_model, uncertainty),
    ]
    if any(entry.within_90 is not None and not entry.may_be_chance for entry in reach):
        evenly = {entry.basis for entry in reach} == {"even"}
        sentences.append(
            "We summarised each influence curve by the distances within which 50% and 90% of its "
            f"total size arise{', for evenly spread neighbours' if evenly else ''}."
        )
    return " ".join(sentences)


def _formula(expr: Expr) -> str:
    return show(expr).replace(repr(math.pi), "pi")


def _response_sentences(problem: Problem) -> Iterator[str]:
    """How a grouped or a censored response was treated."""
    model, limits = problem.model, problem.detection_limits
    if model.group:
        yield (
            f"The response was {response_name(problem)}, and the rows with the same "
            f"{model.group.name} were one independent unit, also for the sample size."
        )
        for word, argument in zip(model.criterion.takes, model.arguments):
            yield f"We modelled {word} as {_formula(argument)}."
    if limits and (count := int((limits.sides(problem.response) != 0).sum())):
        yield (
            f"For {counted(count, 'censored response')}, we used the probability of lying beyond "
            "the limit."
        )


def _data_sentences(problem: Problem) -> Iterator[str]:
    dataset, region = problem.dataset, problem.model.points.inside
    if dataset.plot_columns:
        yield f"Neighbours were sought only within the same {listed(dataset.plot_columns)}."
    if region and region.margin:
        margin = f"{region.margin:g}{unit_suffix(problem)}"
        yield f"Points within {margin} of the boundary were not used."
    if dataset.left_out:
        yield f"We left out {counted(dataset.left_out, 'point')} for which a value was lacking."


def _estimate_sentences(problem: Problem) -> Iterator[str]:
    model = problem.model
    parameters = zip(problem.parameters.items, problem.relevant)
    used = {parameter.estimate.name for parameter, is_relevant in parameters if is_relevant}
    estimates = [estimate for estimate in model.estimates.values() if estimate.name in used]
    for columns in dict.fromkeys(estimate.per for estimate in estimates if estimate.per):
        group = [estimate for estimate in estimates if estimate.per == columns]
        factor = " and ".join(map(show, columns))
        if fixed := [estimate.name for estimate in group if not estimate.random]:
            yield f"We estimated {listed(fixed)} separately for each {factor}."
        if random := [estimate.name for estimate in group if estimate.random]:
            yield f"For each {factor}, we treated {listed(random)} as a normal random effect."
    if model.correlation:
        yield f"The errors had {model.correlation} spatial correlation, with a nugget."
    allowed = {estimate.name: _allowed_values(estimate) for estimate in estimates}
    if ranges := [f"{name} {values}" for name, values in allowed.items() if values]:
        yield f"We allowed {listed(ranges)}."
    if model.constraints:
        yield f"The estimates had to meet {counted(len(model.constraints), 'linear constraint')}."


def _allowed_values(estimate: Estimate) -> str:
    """'from 1 to 10 in steps of 1' and the like, or '' for an estimate with no bounds."""
    if estimate.choices is not None:
        return f"to be one of {{{', '.join(f'{x:g}' for x in estimate.choices)}}}"
    if estimate.bounded:
        steps = f" in steps of {estimate.step:g}" if estimate.step else ""
        return f"from {estimate.lower:g} to {estimate.upper:g}{steps}"
    if math.isfinite(estimate.lower):
        return f"from {estimate.lower:g} upwards"
    return f"up to {estimate.upper:g}" if math.isfinite(estimate.upper) else ""


def _search_sentence(outcome: Outcome) -> str:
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


def _test_sentences(uncertainty: Uncertainty) -> Iterator[str]:
    tests = uncertainty.tests
    if not tests or not tests.each:
        return
    together = ", and all of them together," if tests.of_all and len(tests.each) > 1 else ""
    yield (
        f"We tested each amplitude{together} against zero by a parametric bootstrap. We drew "
        f"{uncertainty.request.simulations:,} responses from the model refitted without it (seed "
        f"{uncertainty.seed}), and compared the observed score statistic with theirs, maximising "
        "each over any scale or radius that is undefined under the null hypothesis."
    )


def _uncertainty_sentences(fitted_model: FittedModel, uncertainty: Uncertainty) -> Iterator[str]:
    problem, level = fitted_model.problem, f"{100 * uncertainty.level:g}%"
    yield from _test_sentences(uncertainty)
    if uncertainty.intervals is not None:
        kind = "block-bootstrap" if uncertainty.blocked else "profile-likelihood"
        yield f"Intervals are {level} {kind} intervals."
    if uncertainty.intervals is not None and not uncertainty.blocked:
        estimates = problem.model.estimates.values()
        if abrupt := [x.name for x in estimates if is_change_point(problem, x)]:
            yield f"For {listed(abrupt)} we used Hansen's critical value for a change point."
        if fitted_model.freedom:
            yield "We widened them for the number of groups, by Satterthwaite's degrees of freedom."
    if resamples := uncertainty.drawn:
        units = (
            "the points"
            if resamples.unit == "points"
            else f"{resamples.units:,} whole {resamples.unit}"
        )
        yield (
            f"Bands around the curves are pointwise {level} limits from {len(resamples.values):,} "
            f"bootstrap resamples of {units} (seed {uncertainty.seed})."
        )
    if (
        problem.model.has_plain_errors
        and not uncertainty.blocked
        and (uncertainty.intervals or resamples or (uncertainty.tests and uncertainty.tests.each))
    ):
        yield "These assume independent errors."
