"""How often --test finds an effect in pure noise at p <= 0.05, over many simulated data sets."""

import numpy as np
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist

import spatialfit
from benchmarks.measuring import Result
from benchmarks.surveys import share, survey

SETS, SIMULATIONS = 400, 199
HEAD = "objects trees; points plots; estimate a; "
SCALE = HEAD + "estimate b; estimate s in [1, 15];"
SUM = "a + sum(trees within 20: b * exp(-distance / s))"


def normal(rng, plots):
    return rng.normal(size=len(plots))


def correlated(rng, plots):
    """An exponential correlation of range 15, with a nugget of 0.3."""
    xy = plots[["x", "y"]]
    covariance = 0.7 * np.exp(-cdist(xy, xy) / 15) + 0.3 * np.eye(len(xy))
    return np.linalg.cholesky(covariance) @ normal(rng, plots)


def by_stand(rng, plots):
    return rng.normal(size=10)[plots.stand] + normal(rng, plots)


def counts(rng, plots):
    return rng.poisson(2, len(plots))


def clumped_counts(rng, plots):
    return rng.negative_binomial(2, 0.4, len(plots))


# The model, the noise, and the number of types of tree.
CASES = {
    "a scale": (f"{SCALE} fit plots.v = {SUM};", normal, 1),
    "a radius": (
        HEAD + "estimate b; estimate r in [2, 20] step 0.25;"
        "fit plots.v = a + sum(trees within r: b);",
        normal,
        1,
    ),
    "five covariates together": (
        f"{HEAD} estimate b per trees.type; estimate s per trees.type in {{1, 2, 4, 8, 15}};"
        f"fit plots.v = {SUM};",
        normal,
        5,
    ),
    "counts": (f"{SCALE} fit plots.v = exp({SUM}); minimize poisson;", counts, 1),
    "correlated errors": (
        f"{SCALE} fit plots.v = {SUM}; minimize squares correlated exponential;",
        correlated,
        1,
    ),
    "a random effect": (
        f"{SCALE} estimate u per plots.stand random; fit plots.v = u + {SUM};",
        by_stand,
        1,
    ),
    "clumped counts": (
        f"{SCALE} estimate k in [0.05, 1000]; fit plots.v = exp({SUM});"
        "minimize negative_binomial(k);",
        clumped_counts,
        1,
    ),
}


def trial(case, seed):
    """Whether the test, Wald's test and the cheap check see an effect in one data set."""
    text, noise, types = CASES[case]
    rng = np.random.default_rng([list(CASES).index(case), seed])
    tables = survey(rng, types=types)[0]
    plots = tables["plots"]
    plots["stand"] = np.arange(len(plots)) % 10
    plots["v"] = noise(rng, plots)
    fit = spatialfit.loads(text).fit(tables, options={"effort": 0} if types == 1 else None)
    tested = fit.with_uncertainty(intervals=False, test=SIMULATIONS, seed=seed, jobs=1)
    slopes = fit.standardised_slopes["b"]
    slopes = slopes.values() if types > 1 else [slopes]
    by_wald = any(abs(x["value"]) > 1.96 * (x["std_error"] or np.inf) for x in slopes)
    unwarned = "effect-may-be-chance" not in {diagnostic.code for diagnostic in fit.diagnostics}
    return tested.test_of_all["p"] <= 0.05, by_wald, unwarned


def result(case, jobs=-1, sets=SETS):
    trials = np.array(Parallel(jobs)(delayed(trial)(case, seed) for seed in range(sets)))
    rate, detail = share(trials[:, 0])
    wald, unwarned = 100 * trials[:, 1:].mean(axis=0)
    detail += f"; Wald's test: {wald:.1f}%; no warning without --test: {unwarned:.1f}%"
    return Result(f"False positives, {case}", rate, "%", detail, 3, 7)


def run(options):
    yield from map(result, CASES)
