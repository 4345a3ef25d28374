"""Signs that the errors are not what the model says, each with the lines that mend it."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from spatialfit.criteria.family import Family
from spatialfit.diagnostics.autocorrelation import Moran
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.statistics import observations
from spatialfit.language.model import Model
from spatialfit.language.printing import show

_SIGNIFICANT = 0.01  # one sound model in a hundred gets a needless warning
_SURE = 1e-3  # for the checks that most fits undergo besides, so that few get any
_OVERDISPERSED = 2.0  # standard errors are then too small by a factor of 1.4
_UNEVEN = 1.5  # the ratio of spreads between the outer thirds of the fit that is worth a remedy
_EXTRA_ZEROS = 0.05  # of the points: fewer move no estimate
_ROUNDED = 1e-3  # residuals this small beside the response's spread are rounding, not errors
_WORD = re.compile(r"\w+")
_NARROW = "standard errors and intervals are too narrow"


def advice(reading: FittedModel, count: int, moran: Moran | None, blocked: bool) -> Iterator[str]:
    """`count` parameters were estimated. If `blocked`, the intervals already allow for all this."""
    if blocked:
        return
    if observations(reading.problem) > count and not reading.is_exact:
        yield from _counts(reading, count)
        yield from _proportions(reading, count)
        yield from _uneven_spread(reading)
    if moran and moran.p < _SIGNIFICANT:
        yield (
            f"the residuals are spatially autocorrelated (Moran's I = {moran.i:.3f}, "
            f"p = {moran.p:.1g}), so {_NARROW}. {_for_correlation(reading)}"
        )


def _unused(model: Model, word: str) -> str:
    """A name for a new estimate. The model's text has no such word yet."""
    words = {
        w for text in (model.source.text, *model.imports.values()) for w in _WORD.findall(text)
    }
    names = itertools.chain([word], (f"{word}_{i}" for i in itertools.count(2)))
    return next(name for name in names if name not in words)


def _statement(model: Model, criterion: str) -> str:
    return f"minimize {criterion}{f' weighted by {show(model.weights)}' if model.weights else ''};"


def _for_correlation(reading: FittedModel) -> str:
    model, dataset = reading.problem.model, reading.problem.dataset
    if model.correlation:
        return "Try another shape after 'correlated', look for a missing term, or use --blocks"
    options = []
    if model.criterion.quadratic:
        options.append(_statement(model, f"{model.criterion} correlated exponential"))
    grouped = {column.name for each in model.estimates.values() for column in each.per}
    several = len(np.unique(dataset.plots.codes)) > 2 and not model.criterion.prices
    if several and not grouped >= set(dataset.plot_columns):
        name = _unused(model, "plot_effect")
        per = ", ".join(f"{model.points.name}.{column}" for column in dataset.plot_columns)
        options.append(f"estimate {name} per {per} random; and add {name} to the model")
    if not options:
        return "Fit with --blocks, whose intervals allow for that"
    return (
        f"Write: {' Or write: '.join(options)}{'.' * (options[-1][-1] != ';')} Or fit with --blocks"
    )


def _counts(reading: FittedModel, count: int) -> Iterator[str]:
    from scipy.special import chdtrc, ndtr

    problem, own = reading.problem, reading.distribution
    model, used, freedom = problem.model, problem.weights > 0, observations(problem) - count
    if own.criterion.kind != "count":
        return
    family = own.criterion if isinstance(own.criterion, Family) else None
    given = {word: show(x) for word, x in zip(own.criterion.takes, model.arguments)}

    def remedy(**added: str) -> str:
        names = {word: _unused(model, name) for word, name in added.items()}
        bounds = {"p": "[0, 1]", "size": "[0.01, 1000]"}
        arguments = given | names
        name = "negative_binomial" if "size" in arguments else "poisson"
        name = f"zero_inflated_{name}" if "p" in arguments else name
        lines = [f"estimate {new} in {bounds[word]};" for word, new in names.items()]
        line = f"{name}({', '.join(arguments[word] for word in bounds if word in arguments)})"
        if family or not model.weights:
            return f"Write: {' '.join(lines)} {_statement(model, line)}"
        return (
            f"Fit the count itself, multiply the right side by {show(model.weights)}, and "
            f"write: {' '.join(lines)} minimize {line};"
        )

    if model.plain:
        ratio, what = reading.outcome.objective / freedom, "the deviance"
    else:
        residuals = own.standardised(problem.response)[used]
        ratio, what = np.nansum(residuals.clip(-10, 10) ** 2) / freedom, "Pearson's statistic"
    unsized = own.criterion.takes in ((), ("p",))
    if (
        unsized
        and ratio > _OVERDISPERSED
        and (model.plain or chdtrc(freedom, ratio * freedom) < _SURE)
    ):
        yield (
            f"{what} is {ratio:.1f} times its degrees of freedom: the counts are overdispersed, "
            f"and {_NARROW}. {remedy(size='size')}"
        )
    elif own.criterion.takes in ((), ("size",)):
        if (logs := own.log_densities(np.zeros(len(used)))) is None:
            return
        chances, zeros = np.exp(logs[used]), int((problem.response[used] == 0).sum())
        excess, spread = zeros - chances.sum(), np.sqrt(chances @ (1 - chances))
        if excess > _EXTRA_ZEROS * used.sum() and ndtr(-excess / (spread + 0.5)) < _SURE:
            yield (
                f"{zeros:,} counts are 0 where the model expects {chances.sum():,.0f}, so "
                f"{_NARROW}. {remedy(p='empty')}"
            )


def _proportions(reading: FittedModel, count: int) -> Iterator[str]:
    from scipy.special import chdtrc

    problem, own = reading.problem, reading.distribution
    # A single trial cannot vary more than its mean implies, so only groups of trials are judged.
    if own.criterion.kind != "proportion" or not (groups := problem.weights > 1).any():
        return
    freedom = groups.sum() * (1 - count / observations(problem))
    residuals = own.standardised(problem.response)[groups]
    with np.errstate(all="ignore"):
        ratio = float(residuals @ residuals) / freedom
        losses = own.criterion.loss(problem.response, own.criterion.link.predictor(own.mean))
        # Pearson's statistic alone is blown up by one surprise where the fit is near 0 or 1.
        least = min(ratio * freedom, float(np.nansum(losses * problem.weights)))
    if least > _OVERDISPERSED * freedom and chdtrc(freedom, least) < _SIGNIFICANT:
        model = problem.model
        name = _unused(model, "clump")
        yield (
            f"the proportions vary {ratio:.3g} times as much as independent trials would: they are "
            f"overdispersed, and {_NARROW}. Write: estimate {name} per {_own_label(reading)} "
            f"random; and add {name} inside logistic(...). Or fit with --blocks"
        )


def _own_label(reading: FittedModel) -> str:
    """A column that tells the points apart, or a stand-in for one that the user must add."""
    model, points = reading.problem.model, reading.problem.dataset.points
    for name in points.sheet.header:
        if name.isidentifier() and points.sheet.header.count(name) == 1:
            labels = points.labels(name)
            if len(np.unique(labels.codes)) == len(points) and "." not in "".join(labels.names):
                return f"{model.points.name}.{name}"
    return f"{model.points.name}.ID"


def _uneven_spread(reading: FittedModel) -> Iterator[str]:
    """Spearman's test of the residuals' size against the fit, which one outlier cannot sway."""
    from scipy.special import ndtr

    problem, own = reading.problem, reading.distribution
    model, used = problem.model, problem.weights > 0
    constant = isinstance(own.criterion, Family) and own.criterion.spread_is_even
    mean, sizes = own.mean[used], np.abs(own.standardised(problem.response)[used])
    errors, third = (problem.response[used] - mean).std(), len(mean) // 3
    if not (own.criterion.quadratic or constant) or not third or not np.ptp(mean):
        return
    if errors < _ROUNDED * problem.response[used].std():
        return
    # Ties in the fit are put in an order that owes nothing to the residuals.
    order = np.lexsort([np.random.default_rng(0).random(len(mean)), mean])
    ranks = np.argsort(np.argsort(sizes[order], kind="stable"))
    z = np.corrcoef(ranks, np.arange(len(mean)))[0, 1] * np.sqrt(len(mean) - 1)
    low, high = (float(sizes[part].mean()) for part in (order[:third], order[-third:]))
    if 2 * ndtr(-abs(z)) > _SURE or max(low, high) < _UNEVEN * min(low, high):
        return
    s0, s1, size = (
        _unused(model, "s0"),
        _unused(model, "s1"),
        10 ** np.ceil(np.log10(np.abs(problem.response).max())),
    )
    remedy = f"Write: estimate {s0}; estimate {s1}; minimize normal(exp({s0} + {s1} * fitted));"
    if high > low and mean.min() >= 0:
        remedy = (
            f"Write: estimate {s0} in [{size / 1e6:g}, {size:g}]; estimate {s1} in [0, 5]; "
            f"minimize normal({s0} + {s1} * fitted);"
        )
    if model.correlation or model.weights:
        remedy = "Transform the response, as with sqrt or log, or fit with --blocks"
    ratio = max(low, high) / max(min(low, high), 1e-300)
    yield (
        f"the spread is uneven: residuals are {ratio:.3g} times as large where the fit is "
        f"{'high' if high > low else 'low'}, so intervals are unreliable. {remedy}"
    )
