"""Whether the search of a likelihood ends below R's, on simulated data sets of each family.

R is given the covariate standardised, and counts with its best fitter or start. We are given it in
units that vary from set to set, and no bounds. `python -m benchmarks.optima` runs this alone.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import spatialfit
from benchmarks.measuring import HERE, Result

SETS = 20  # of each family
SHORTFALL = 0.01  # in log-likelihood
UNITS = ((1, 0), (1000, 5000), (0.001, 0), (5, 2010))  # the covariate's sd and mean
HEAD = "points d; estimate a per d.kind; estimate b;"
COUNT, SHARE = "fit d.v = exp(a + b * d.x);", "fit d.v = logistic(a + b * d.x);"
HERDS = "estimate u per d.herd random; fit d.v = exp(a + b * d.x + u);"
ZEROS = "estimate p0; estimate p1; let p = logistic(p0 + p1 * d.x);"
DETECTION = "estimate p0; estimate p1; let p = logistic(p0 + p1 * d.wind);"
BOTH = "estimate size; minimize zero_inflated_negative_binomial(p, size);"
MODELS = {
    "negative_binomial": COUNT + "estimate size; minimize negative_binomial(size);",
    "zeros": COUNT + ZEROS + "minimize zero_inflated_poisson(p);",
    "clumped_zeros": COUNT + ZEROS + BOTH,
    "zeros_by_kind": COUNT + "estimate z per d.kind; let p = logistic(z);" + BOTH,
    "zeros_in_herds": HERDS + ZEROS + BOTH,
    "spread": "fit d.v = a + b * d.x; estimate s0; estimate s1;"
    "minimize normal(exp(s0 + s1 * d.x));",
    "beta": SHARE + "estimate f0; estimate f1; minimize beta(exp(f0 + f1 * d.x));",
    "censored": COUNT + "estimate sd; minimize lognormal(sd) censored;",
    "occupancy": SHARE + DETECTION + "minimize occupancy(p) by d.site;",
    "n_mixture": COUNT + DETECTION + "minimize n_mixture(p) by d.site;",
}


def has_r(*libraries):
    """Whether R can load these libraries. If not, it says so."""
    check = ["Rscript", "-e", ";".join(f"loadNamespace('{name}')" for name in libraries)]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return True
    print(f"       not run: install R with {', '.join(libraries)}")
    return False


def simulated(family, seed):
    """A table of 120 to 400 rows, with true values that are drawn too."""
    rng = np.random.default_rng([seed, list(MODELS).index(family)])
    rows = 4 * rng.integers(30, 101)
    site = np.arange(rows) // (4 if "by d.site" in MODELS[family] else 1)
    z, kind, herd = rng.normal(size=rows)[site], site % 3, site % 10
    wind, sd, size = rng.normal(size=rows), rng.uniform(0.3, 1), np.exp(rng.uniform(-0.5, 2))
    predictor = rng.normal(0.7, 0.5, 3)[kind] + rng.normal(0, 0.5) * z
    if family == "zeros_in_herds":
        predictor += rng.normal(0, 0.5, 10)[herd]
    mean, chance = np.exp(predictor), expit(rng.normal(0, 0.7) + rng.normal(0, 0.7) * wind)
    zeros = rng.normal(-1, 1, 3)[kind] if family == "zeros_by_kind" else rng.normal(-1, 0.7)
    kept = rng.random(rows) > expit(zeros + (family != "zeros_by_kind") * rng.normal() * z)
    clumped, share = rng.poisson(rng.gamma(size, mean / size)), expit(predictor - 0.7)
    precision, amount = np.exp(2.5 + 0.4 * z), rng.lognormal(predictor, sd).round(4)
    limit = np.quantile(amount, rng.uniform(0.1, 0.7)).round(3)
    responses = {
        "negative_binomial": clumped,
        "zeros": rng.poisson(mean) * kept,
        "spread": rng.normal(predictor, sd * np.exp(0.6 * z)),
        "beta": rng.beta(share * precision, (1 - share) * precision).clip(1e-6, 1 - 1e-6),
        "censored": np.where(amount < limit, f"<{limit}", amount.astype(str)),
        "occupancy": rng.binomial((rng.random(rows)[site] < share).astype(int), chance),
        "n_mixture": rng.binomial(rng.poisson(mean)[np.searchsorted(site, site)], chance),
    }
    unit, centre = UNITS[seed % len(UNITS)]
    columns = {"x": centre + unit * z, "z": z, "kind": kind, "herd": herd, "site": site}
    return pd.DataFrame(columns | {"wind": wind, "v": responses.get(family, clumped * kept)})


def shortfalls(family):
    """For each data set, R's log-likelihood less ours."""
    tables, model = [simulated(family, seed) for seed in range(SETS)], HEAD + MODELS[family]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{seed}.csv" for seed in range(SETS)]
        for table, path in zip(tables, paths):
            table.to_csv(path, index=False)
        command = ["Rscript", HERE / "optima.R", family, *paths]
        theirs = np.array(
            subprocess.check_output(command, text=True, encoding="utf-8").split(), dtype=float
        )
        ours = [spatialfit.loads(model).fit(d=path).to_dict()["log_likelihood"] for path in paths]
    assert np.isfinite(theirs).all(), f"R failed on a data set of {family}"
    return theirs - ours


def run(options):
    if not has_r("MASS", "pscl", "glmmTMB", "survival"):
        return
    for family in MODELS:
        short = shortfalls(family)
        detail = (
            f"{SETS} data sets; the worst shortfall is {short.max():.2g}, "
            f"and R ends over {SHORTFALL} below us in {(short < -SHORTFALL).sum()}"
        )
        missed = (short > SHORTFALL).sum()
        yield Result(f"Optima beside R's, {family}", missed, "sets missed", detail, at_most=0)


if __name__ == "__main__":
    for result in run(None):
        print(result, flush=True)
