"""Structured errors: how often intervals cover, the time beside R's, and a large correlated plot.

The race needs R with MASS, lme4, nlme and glmmTMB, and is left out without them.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import spatialfit
from benchmarks import optima, steps
from benchmarks.measuring import HERE, Result, once
from benchmarks.scale import peak_bytes

SETS = 400
LARGE = 50_000
MEAN = """
    objects trees; points plots;
    estimate base; estimate b; estimate scale in [2, 20];
    let near = sum(trees within 40: b * exp(-distance / scale));
"""
SITE = "estimate site per plots.site random;"
CLUMPED = (
    "estimate size in [0.01, 100]; fit plots.value = exp(base + near);"
    "minimize negative_binomial(size);",
    {"base": 0.7, "b": 1.2, "scale": 8.3, "size": 1.5},
)
GROUPED = (
    SITE + "fit plots.value = base + site + near;",
    {"base": 3, "b": 4, "scale": 8.3, "sd(site)": 1, "sd(residual)": 0.8},
)
CORRELATED = (
    "fit plots.value = base + near; minimize squares correlated exponential;",
    {"base": 3, "b": 4, "scale": 8.3}
    | {"sd(residual)": 1, "range(residual)": 30, "nugget(residual)": 0.3},
)
GROUPED_COUNTS = (
    SITE + "fit plots.value = exp(base + site + near); minimize poisson;",
    {"base": 1, "b": 0.9, "scale": 8.3, "sd(site)": 0.5},
)
EXTRA_ZEROS = (
    "estimate p in [0, 1]; fit plots.value = exp(base + near); minimize zero_inflated_poisson(p);",
    {"base": 1, "b": 1, "scale": 8.3, "p": 0.3},
)
STUDIES = {"clumped counts": CLUMPED, "plot effects": GROUPED, "spatial correlation": CORRELATED}
RACES = {
    "glm.nb": CLUMPED,
    "glmmTMB": EXTRA_ZEROS,
    "lmer": GROUPED,
    "glmer": GROUPED_COUNTS,
    "gls": CORRELATED,
}
STEPS = (1, 0.1)  # of the scale in the race: 19 values, and 181


def simulated(setting, seed, points=200):
    """The model, and tables from it: 200 points in 20 sites on 9 ha, or more on more."""
    text, truth = setting
    model, side = spatialfit.loads(MEAN + text), 300 * (points / 200) ** 0.5
    sites = {"plots.site": ",".join(map(str, range(20)))} if SITE in text else {}
    surface = {"objects": points * 9 // 10, "points": points, "width": side, "height": side}
    return model, model.simulate(truth, surface=surface | {"columns": sites}, seed=seed)


def covered(setting, seed):
    model, tables = simulated(setting, seed)
    fit = model.fit(tables).with_uncertainty(jobs=1)
    found = fit.intervals | {name: x["interval"] for name, x in fit.error_parameters.items()}
    return [
        any(
            (low is None or low <= true) and (high is None or true <= high)
            for low, high in found[name]["pieces"]
        )
        for name, true in setting[1].items()
    ]


def coverage():
    for title, setting in STUDIES.items():
        hits = Parallel(-1)(delayed(covered)(setting, seed) for seed in range(SETS))
        for name, share in zip(setting[1], 100 * np.mean(hits, axis=0)):
            yield Result(f"Coverage of {name}, {title}", share, "%", f"{SETS} data sets", 92, 98)


def race(peer, step):
    """In CPU time. Both sides start from tables in memory, warm, and find no standard errors."""
    tables = simulated(RACES[peer], 0)[1]
    model = spatialfit.loads(MEAN + RACES[peer][0], set={"scale.step": step})
    fit = model.fit(tables).to_dict()
    ours = statistics.median(
        timeit.repeat(lambda: model.fit(tables), timer=time.process_time, number=1)
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
        command = ["Rscript", HERE / "errors.R", folder, peer, str(step)]
        theirs, likelihood = map(
            float, subprocess.check_output(command, text=True, encoding="utf-8").split()
        )
    if fit["log_likelihood"] < likelihood - 0.01:
        raise SystemExit(f"{peer} reached {likelihood}, and we only {fit['log_likelihood']}")
    detail = (
        f"{ours:.3g} s, log-likelihood {fit['log_likelihood']:.4f}; "
        f"R {theirs:.3g} s, log-likelihood {likelihood:.4f}"
    )
    work = f"Beside {peer}, {round(18 / step) + 1} scales"
    return Result(work, theirs / ours, "times as fast", detail, at_least=5)


def races():
    if not optima.has_r("MASS", "lme4", "nlme", "glmmTMB"):
        return
    yield from (race(peer, step) for step in STEPS for peer in RACES)


def measure_large():
    model, tables = simulated(CORRELATED, 0, LARGE)
    seconds, fit = once(lambda: model.fit(tables).to_dict())
    return {"seconds": seconds, "gigabytes": peak_bytes() / 1e9, **fit["correlation"]}


def large():
    """In a process of its own, whose peak of memory is then this fit's."""
    command = [sys.executable, "-m", "benchmarks.errors"]
    found = json.loads(subprocess.check_output(command, cwd=HERE.parent))
    detail = (
        f"{found['seconds']:.0f} s; range {found['range']:.1f} (true 30), "
        f"nugget {found['nugget']:.3f} (true 0.3)"
    )
    work = f"{LARGE:,} correlated points in one plot"
    yield Result(work, found["gigabytes"], "GB at the peak", detail, at_most=2)


def run(options):
    yield from races()
    yield from optima.run(options)
    yield from steps.run(options)
    yield from large()
    yield from coverage()


if __name__ == "__main__":
    print(json.dumps(measure_large()))
