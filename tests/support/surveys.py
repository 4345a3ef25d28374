"""One seeded survey with a response for each kind of error, made without spatialfit."""

from functools import cache

import numpy as np
import pandas as pd

import spatialfit

GRID = [4, 6, 8, 10, 12]
HEAD = """
    objects trees; points plots;
    estimate base; estimate b; estimate scale in [4, 12] step 2;
    let near = sum(trees within 30: b * exp(-distance / scale));
"""
SITE = "estimate site per plots.site random;"
_POINTS = 150


@cache
def _places():
    """The coordinates of the trees, and of the plots."""
    rng = np.random.default_rng(3)
    return [pd.DataFrame(rng.uniform(0, 200, (n, 2)), columns=["x", "y"]) for n in (90, _POINTS)]


def trees():
    return _places()[0].assign(kind=np.arange(90) % 6)


@cache
def distances():
    """From each plot (rows) to each tree (columns)."""
    return np.linalg.norm(_places()[1].values[:, None] - _places()[0].values, axis=2)


def column(scale, amplitudes=1.0):
    """The sum `near` of HEAD at each plot, with `amplitudes` in place of b."""
    return (amplitudes * np.exp(-distances() / scale) * (distances() <= 30)).sum(axis=1)


@cache
def plots():
    """The points. Every response has the true scale 8, and errors of one kind.

    `clumped` is negative binomial, `patchy` adds extra zeros to that, and `herds` site effects.
    `amount` is lognormal. The rest are normal: `grouped` has site effects, `smooth` has spatial
    correlation, `both` has both, and `pooled` has site effects and an amplitude for each kind.
    """
    rng = np.random.default_rng(4)
    xy, near = _places()[1].values, column(8)
    index = np.arange(_POINTS)
    site = rng.normal(size=10)[index % 10]
    correlation = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 25)
    spatial = np.linalg.cholesky(0.8 * correlation + 0.2 * np.eye(_POINTS)) @ rng.normal(
        size=_POINTS
    )

    def clumped(mean, size):
        return rng.poisson(rng.gamma(size, mean / size))

    return _places()[1].assign(
        id=index,
        one=1,
        site=[f"s{i % 10}" for i in index],
        weight=1 + index % 3,
        clumped=clumped(np.exp(1 + near), 1.5),
        patchy=clumped(np.exp(1.5 + near), 6) * (rng.random(_POINTS) > 0.3),
        herds=clumped(np.exp(1 + near + site / 2), 5),
        amount=(2 + 8 * near) * rng.lognormal(0, 0.2, _POINTS),
        grouped=3 + 4 * near + site + rng.normal(0, 0.7, _POINTS),
        smooth=3 + 4 * near + spatial,
        both=3 + 4 * near + site + spatial,
        pooled=site + column(8, 4 + rng.normal(size=6)[trees().kind]) + rng.normal(0, 0.3, _POINTS),
    )


def load(text):
    """The model whose statements are HEAD and then `text`."""
    return spatialfit.loads(HEAD + text)


def fit(text, table=None, **arguments):
    """Fit that model to the survey, or with `table` in place of its plots."""
    return load(text).fit(trees=trees(), plots=plots() if table is None else table, **arguments)


@cache
def visits():
    """One to five shuffled visits to each of 80 sites in 8 regions, with a response of each kind.

    `seen` and `birds` are detected less in `wind`. `used` marks one row of each site as a choice,
    in which the effect of `wind` differs between the regions.
    """
    rng = np.random.default_rng(5)
    site = rng.permutation(np.repeat(np.arange(80), 1 + np.arange(80) % 5))
    cover, region, wind = rng.normal(size=80), rng.normal(size=8), rng.normal(size=len(site))
    level = 0.5 + 0.7 * cover + 0.8 * region[np.arange(80) % 8]
    chance = 1 / (1 + np.exp(-0.5 + 0.6 * wind))
    table = pd.DataFrame({"site": site, "region": site % 8, "cover": cover[site], "wind": wind})
    utility = pd.Series((1 + 1.5 * region[site % 8]) * wind + rng.gumbel(size=len(site)))
    share = 1 / (1 + np.exp(-level[site]))
    return table.assign(
        seen=rng.binomial((rng.logistic(size=80) < level).astype(int)[site], chance),
        birds=rng.binomial(rng.poisson(np.exp(level))[site], chance),
        used=(utility == utility.groupby(site).transform("max")).astype(int),
        share=rng.beta(12 * share, 12 * (1 - share)),
        level=rng.lognormal(level[site], 0.5).round(3),
    )


def fit_visits(text, table=None):
    """Fit a model whose points `v` are the visits, or `table`, and which estimates `a` and `b`."""
    model = spatialfit.loads("points v; estimate a; estimate b;" + text)
    return model.fit(v=visits() if table is None else table)
