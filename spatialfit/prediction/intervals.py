"""Confidence and prediction intervals around predictions, from what a saved fit holds.

A prediction f depends on the estimates, whose covariance is L L'. By the delta method its variance
is the sum over L's columns of (the derivative of f along that column)^2. The derivatives are finite
differences of the whole model, so a scale counts as any other estimate does. Under a link, such as
the log, the interval is symmetric on the link's scale.

A radius has no derivative. Its profile gives other fits that the data allow, and the interval is
widened to hold theirs, each shortened by the share of the likelihood that it has given up.

A prediction interval adds the errors, and the effect of any random level that the fit never saw.
For normal errors that is done by formula, and for others by simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.sample import Groups, Sample
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, some
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import indexed
from spatialfit.prediction.points import Prediction

KINDS = ("confidence", "prediction")
DIFFERENCE_STEP = 1e-4  # of a standard error
_TOTAL_DRAWS = 5e7  # for all the points: some seconds
_FEWEST_DRAWS, _MOST_DRAWS = 400, 4000  # for each point; the least leaves ten beyond each end
_CHUNK = 2_000_000  # draws that are held at once
_ASK_FOR_CONFIDENCE = "Ask for a confidence interval, which is that of the right side of 'fit'."
# Predicts an expression at some estimates. Every result is for the same table of points.
Predictor = Callable[[e.Expr, Mapping[str, Any]], Prediction]


@dataclass(frozen=True)
class Alternative:
    """Other `estimates` that the data allow, at a `share` of the rise to a profile's threshold."""

    estimates: dict[str, Any]
    share: float


@dataclass(frozen=True, eq=False)
class Sampling:
    """How uncertain a fit's estimates are, and how its responses vary.

    Attributes:
        names: Those of k parameters, in the order of the estimates.
        matrix: (k, k) their covariance; NaN for one that has no standard error.
        freedom: The degrees of freedom of that covariance; infinite if it is taken as known.
        inflation: What multiplies it, to undo the bias of maximum likelihood.
        residual_freedom: The degrees of freedom of the dispersion.
        dispersion: As `Criterion.draw` takes it; None if the data cannot tell.
        spreads: The standard deviation of each random estimate.
        on_link: Whether the right side of `fit` is the inverse of the criterion's link.
        by_group: Whether a response depends on the rest of its group, and cannot be drawn alone.
        alternatives: Fits across the profiles of the parameters that have no standard error.
        held: The names of those that have no profile either, and so are taken as known.
        generalised: (k, k) a covariance that also covers parameters which are not identifiable one
            by one, such as crossed factors, but whose predictions are. None if there are none.
    """

    names: Sequence[str]
    matrix: Floats
    freedom: float
    inflation: float
    residual_freedom: float
    dispersion: float | None
    spreads: Mapping[str, float]
    on_link: bool
    by_group: bool
    alternatives: Sequence[Alternative]
    held: Sequence[str]
    generalised: Floats | None = None

    def root(self, without: frozenset[str] = frozenset()) -> tuple[list[str], Floats]:
        """The names of the parameters that vary, but for those `without`, and L for them."""
        matrix = self.matrix if self.generalised is None else self.generalised
        kept = [i for i, x in enumerate(self.names) if matrix[i, i] > 0 and x not in without]
        errors = np.sqrt(matrix.diagonal()[kept])
        correlation = matrix[np.ix_(kept, kept)] / np.outer(errors, errors)
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(correlation))
        root = vectors[:, eigenvalues > 0] * np.sqrt(eigenvalues[eigenvalues > 0])
        return [self.names[i] for i in kept], errors[:, None] * root

    def quantile(self, level: float) -> float:
        """How many standard errors an interval extends to each side."""
        return _student(self.freedom, level) * math.sqrt(self.inflation)

    def limits(self, model: Model, centre: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """The means at a `margin` below and above the `centre`, within the criterion's range."""
        return self.shifted(model, centre, -margin), self.shifted(model, centre, margin)

    def shifted(self, model: Model, centre: Floats, change: Floats) -> Floats:
        """The means after a small `change` of theirs, carried out on the scale of any link."""
        link = model.criterion.link
        plain = np.clip(centre + change, link.lowest, link.highest)
        if not self.on_link:
            return np.asarray(plain)
        with np.errstate(all="ignore"):
            linked = link.mean(link.predictor(centre) + change * link.rates(centre)[0])
        return np.where(np.isnan(linked), plain, linked)


def with_interval(
    model: Model,
    estimates: Mapping[str, Any],
    sampling: Sampling,
    predict: Predictor,
    kind: str,
    level: float,
) -> Prediction:
    """The model's prediction, with the `limits` of an interval of one of the `KINDS`."""
    if kind == "prediction" and sampling.by_group:
        raise _no_draws_error(model.criterion)
    fit = predict(model.prediction, estimates)
    names, root = sampling.root(fit.unused)

    def squared_change(moved: Mapping[str, Any]) -> Floats:
        return ((fit.nearby(moved) - fit.values) / DIFFERENCE_STEP) ** 2

    steps = (dict(zip(names, DIFFERENCE_STEP * column)) for column in root.T)
    variance = sum((squared_change(_moved(estimates, x)) for x in steps), 0 * fit.values)
    of_new_levels = 0 * fit.values
    for name, spread in sampling.spreads.items() if kind == "prediction" else ():
        levels = _with_new_levels(estimates.get(name), DIFFERENCE_STEP * spread)
        of_new_levels += squared_change({**estimates, name: levels})

    def at_points(expr: e.Expr, values: Mapping[str, Any] = estimates) -> Floats:
        other = predict(expr, values)
        by_row = np.full(len(other.points.sheet.row_names), np.nan)
        by_row[other.points.kept] = other.values
        return by_row[fit.points.kept]

    weights, arguments = np.ones(len(variance)), []
    if kind == "prediction":
        arguments = [at_points(argument) for argument in model.arguments]
        if model.weights and not model.criterion.varying:  # a family's weights are repeats
            weights = at_points(model.weights)
    fits = [(fit.values, 0.0)]
    fits += [(at_points(model.prediction, x.estimates), x.share) for x in sampling.alternatives]
    limits = []
    for centre, share in fits:
        errors = np.sqrt(variance * (1 - share) + of_new_levels)
        if kind == "confidence":
            limits.append(sampling.limits(model, centre, sampling.quantile(level) * errors))
        else:
            limits.append(_of_responses(model, sampling, centre, errors, weights, arguments, level))
    lower, upper = np.fmin.reduce(limits)[0], np.fmax.reduce(limits)[1]
    lower[np.isnan(fit.values)] = upper[np.isnan(fit.values)] = np.nan
    warnings = list(fit.warnings)
    if sampling.held:
        message = f"these intervals take {some(sampling.held)} as known, and so are too narrow"
        remedy = "For a radius or an estimate at a bound, fit again with --intervals."
        warnings.append(Diagnostic("interval-holds-estimates", message, remedy))
    return replace(fit, limits=(lower, upper), warnings=tuple(warnings))


def _of_responses(
    model: Model,
    sampling: Sampling,
    centre: Floats,
    errors: Floats,
    weights: Floats,
    arguments: Sequence[Floats],
    level: float,
) -> tuple[Floats, Floats]:
    """The limits of a new response at each point, whose mean has these standard `errors`."""
    dispersion, margin = sampling.dispersion, sampling.quantile(level) * errors
    if dispersion is None:
        raise UsageError(
            "the fit has too few points to tell how its responses vary",
            remedy="Fit a model with fewer estimates.",
        )
    if model.criterion.quadratic:
        with np.errstate(divide="ignore"):
            noise = np.sqrt(dispersion / np.where(weights > 0, weights, np.nan))
        margin = np.hypot(margin, _student(sampling.residual_freedom, level) * noise)
        return centre - margin, centre + margin
    limits, rng = np.full((2, len(centre)), np.nan), np.random.default_rng(0)
    known = np.flatnonzero(np.isfinite(sum(arguments, centre + margin)) & (weights > 0))
    count = int(np.clip(_TOTAL_DRAWS / max(len(known), 1), _FEWEST_DRAWS, _MOST_DRAWS))
    for first in range(0, len(known), _CHUNK // count):
        points = known[first : first + _CHUNK // count]
        rows = np.repeat(points, count)
        change = rng.normal(size=len(rows)) * margin[rows] / _student(math.inf, level)
        criterion = model.criterion
        if arguments:
            criterion = type(criterion)(*(argument[rows] for argument in arguments))
        if isinstance(criterion, GroupFamily):  # each draw is one visit to a site of its own
            alone = Sample(np.zeros(len(rows)), Groups(np.arange(len(rows))))
            criterion = criterion.for_sample(alone)
        means = sampling.shifted(model, centre[rows], change)
        drawn = _draw(criterion, means, weights[rows], dispersion, rng).reshape(-1, count)
        tails = [(1 - level) / 2, (1 + level) / 2]
        limits[:, points] = np.quantile(drawn, tails, axis=1, method="inverted_cdf")
    return limits[0], limits[1]


def _draw(
    criterion: Criterion,
    means: Floats,
    weights: Floats,
    dispersion: float,
    rng: np.random.Generator,
) -> Floats:
    try:
        drawn = criterion.draw(means, weights, dispersion, rng)
    except ValueError as error:
        message = "some predictions are too uncertain, or too large, to draw responses from"
        raise UsageError(message, remedy=_ASK_FOR_CONFIDENCE) from error
    if drawn is None:
        raise _no_draws_error(criterion)
    return drawn


def _no_draws_error(criterion: Criterion) -> UsageError:
    message = f"'{criterion.name}' cannot draw a response at a new point"
    return UsageError(f"{message}, so it has no prediction interval", remedy=_ASK_FOR_CONFIDENCE)


def _student(freedom: float, level: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(min(freedom, 1e12), (1 + level) / 2))


def parameter_names(estimates: Mapping[str, Any]) -> list[str]:
    """The name of each of the nested estimates' values, in their order."""
    names: list[str] = []
    _mapped(estimates, lambda name, _: names.append(name))
    return names


def _moved(estimates: Mapping[str, Any], changes: Mapping[str, float]) -> dict[str, Any]:
    return _mapped(estimates, lambda name, x: x + changes[name] if name in changes else x)


def _mapped(estimates: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The nested estimates, with `change(name, value)` in the place of each value."""

    def branch(name: str, levels: tuple[str, ...], value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: branch(name, (*levels, key), inner) for key, inner in value.items()}
        return change(indexed(name, levels), value)

    return {name: branch(name, (), value) for name, value in estimates.items()}


def _with_new_levels(value: Any, effect: float) -> Any:
    """A random estimate's nested values, with this `effect` for every level that they lack."""
    if not isinstance(value, Mapping):
        return effect if value is None else value
    return {key: _with_new_levels(inner, effect) for key, inner in value.items()} | {None: effect}
