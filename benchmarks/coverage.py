"""How often 95% intervals hold the true value, over many simulated data sets."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spatialfit
from benchmarks.measuring import Result
from benchmarks.surveys import crowding, share, survey

SETS = 400
MODEL = """
    objects trees; points plots;
    estimate base;
    estimate b per trees.type in [-10, 10];
    estimate scale per trees.type in [1, 12] step 0.1;
    fit plots.value = base + sum(trees within 20: b * exp(-distance / scale));
"""
# The scales are off the grid on purpose, as they are in nature.
TRUTH = {"base": 2.0, "b": {"1": 4.0, "2": -3.0}, "scale": {"1": 6.53, "2": 3.27}}
SURFACE = {"objects": 150, "points": 80, "width": 100, "height": 100}


def flat(nested):
    return [nested["base"], *nested["b"].values(), *nested["scale"].values()]


def covered(seed):
    model = spatialfit.loads(MODEL)
    tables = model.simulate(TRUTH, surface=SURFACE, noise="gaussian:0.5", seed=seed)
    intervals = model.fit(tables).with_uncertainty(jobs=1).intervals
    return [holds(interval, true) for true, interval in zip(flat(TRUTH), flat(intervals))]


def holds(interval, true):
    return any(
        (low is None or low <= true) and (high is None or true <= high)
        for low, high in interval["pieces"]
    )


def radius(seed, step=""):
    """The true radius is anywhere between the steps."""
    rng = np.random.default_rng([1, seed])
    (tables, distances), true = survey(rng, points=100 if step else 60), rng.uniform(6, 12)
    tables["plots"]["v"] = 0.5 * (distances <= true).sum(axis=1) + rng.normal(size=len(distances))
    most = 20 if step else 15
    text = f"""objects trees; points plots; estimate a; estimate b;
        estimate r in [2, {most}] {step}; fit plots.v = a + sum(trees within r: b);"""
    fit = spatialfit.loads(text).fit(tables, options={"effort": 0}).with_uncertainty(jobs=1)
    return {f"a radius {step}".strip(): holds(fit.intervals["r"], true)}


def stepped_radius(seed):
    return radius(seed, "step 1")


def six_plots(seed):
    """A covariate that is measured once for each plot, and 5 to 15 points in each."""
    rng = np.random.default_rng([2, seed])
    plot = np.repeat(np.arange(6), rng.integers(5, 16, 6))
    w = rng.normal(size=6)
    v = (0.5 * w + rng.normal(size=6))[plot] + rng.normal(size=len(plot))
    text = """points p; estimate a; estimate b; estimate u per p.plot random;
        fit p.v = a + b * p.w + u;"""
    fit = spatialfit.loads(text).fit(p=pd.DataFrame({"plot": plot, "w": w[plot], "v": v}))
    return {"six plots": holds(fit.with_uncertainty(jobs=1).intervals["b"], 0.5)}


def predictions(seed, counts=False):
    """The share of 20 new points at which each kind of interval holds, with a fitted scale."""
    rng = np.random.default_rng([3, seed])
    tables, distances = survey(rng, points=120)
    mean, right = 1 + crowding(distances, 5), "a + sum(trees within 20: b * exp(-distance / s))"
    if counts:
        mean, right = np.exp(2 + 0.4 * mean), f"exp({right}); minimize poisson"
    v = rng.poisson(mean) if counts else rng.normal(mean, 0.7)
    plots, new = tables["plots"][:100].assign(v=v[:100]), tables["plots"][100:]
    text = f"""objects trees; points plots; estimate a; estimate b; estimate s in [1, 15];
        fit plots.v = {right};"""
    fit = spatialfit.loads(text).fit(tables, plots=plots, options={"effort": 0})
    hits = {}
    for kind, true in (("confidence", mean[100:]), ("prediction", v[100:])):
        limits = fit.predict(plots=new, interval=kind)
        name = f"{kind} intervals of {'counts' if counts else 'measurements'}"
        hits[name] = np.mean((limits.lower <= true) & (true <= limits.upper))
    return hits


def predicted_counts(seed):
    return predictions(seed, counts=True)


TRIALS = radius, stepped_radius, six_plots, predictions, predicted_counts


def results(trial, jobs=-1, sets=SETS):
    table = pd.DataFrame(Parallel(jobs)(delayed(trial)(seed) for seed in range(sets)))
    for name, hits in table.items():
        rate, detail = share(hits)
        yield Result(f"Coverage, {name}", rate, "%", detail, 92, 98)


def run(options):
    for trial in TRIALS:
        yield from results(trial)
    hits = 100 * np.array(Parallel(-1)(delayed(covered)(seed) for seed in range(SETS)))
    each = ", ".join(f"{share:.1f}%" for share in hits.mean(axis=0))
    detail = f"{SETS} data sets; base, b[1], b[2], scale[1], scale[2]: {each}"
    yield Result("Coverage of 95% intervals", hits.mean(), "%", detail, 93, 97)
