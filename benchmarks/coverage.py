"""How often 95% profile intervals hold the true value, over many simulated data sets."""

import numpy as np
from joblib import Parallel, delayed

import spatialfit
from benchmarks.measuring import Result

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
    return [
        any((low or -np.inf) <= true <= (high or np.inf) for low, high in interval["pieces"])
        for true, interval in zip(flat(TRUTH), flat(intervals))
    ]


def run(options):
    hits = 100 * np.array(Parallel(-1)(delayed(covered)(seed) for seed in range(SETS)))
    each = ", ".join(f"{share:.1f}%" for share in hits.mean(axis=0))
    detail = f"{SETS} data sets; base, b[1], b[2], scale[1], scale[2]: {each}"
    yield Result("Coverage of 95% intervals", hits.mean(), "%", detail, 93, 97)
