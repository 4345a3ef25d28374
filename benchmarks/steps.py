"""Step selection with an estimated scale, beside R's `clogit` inside `optimize`.

In CPU time. Both sides start warm from tables in memory. R finds the distances once, keeps only
the pairs within reach, and uses Breslow's method, which is its fastest. Only its search is timed,
while our time includes finding the pairs. `python -m benchmarks.steps` runs this alone.
"""

import statistics
import subprocess
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spatialfit
from benchmarks.measuring import HERE, Result
from benchmarks.optima import has_r

STRATA, PLACES = 3000, 10
MODEL = """
    objects wells; points steps; estimate b; estimate scale in [100, 2000];
    fit steps.used = exp(b * sum(wells within 3000: exponential(distance, scale)));
    minimize conditional_logit by steps.step;
"""


def simulated():
    """Steps that avoid 150 wells on 400 square kilometres."""
    rng = np.random.default_rng(0)
    wells = rng.uniform(0, 20_000, (150, 2))
    places = rng.uniform(0, 20_000, (STRATA, 1, 2)) + rng.normal(0, 500, (STRATA, PLACES, 2))
    distance = cdist(places.reshape(-1, 2), wells)
    utility = -2 * (np.exp(-distance / 600) * (distance <= 3000)).sum(axis=1)
    chosen = (utility + rng.gumbel(size=len(utility))).reshape(STRATA, PLACES).argmax(axis=1)
    steps = pd.DataFrame(places.reshape(-1, 2), columns=["x", "y"])
    steps["step"] = steps.index // PLACES
    steps["used"] = (steps.index % PLACES == chosen[steps.step]).astype(int)
    return {"wells": pd.DataFrame(wells, columns=["x", "y"]), "steps": steps}


def run(options):
    if not has_r("survival", "Matrix"):
        return
    tables, model = simulated(), spatialfit.loads(MODEL)
    fit = model.fit(tables).to_dict()
    ours = statistics.median(
        timeit.repeat(lambda: model.fit(tables), timer=time.process_time, number=1, repeat=3)
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
        printed = subprocess.check_output(
            ["Rscript", HERE / "steps.R", folder], text=True, encoding="utf-8"
        )
    theirs, likelihood = map(float, printed.split())
    if fit["log_likelihood"] < likelihood - 0.01:
        raise SystemExit(f"clogit reached {likelihood}, and we only {fit['log_likelihood']}")
    detail = (
        f"{ours:.3g} s, {fit['status']}, log-likelihood {fit['log_likelihood']:.4f}; "
        f"R {theirs:.3g} s, log-likelihood {likelihood:.4f}"
    )
    work = f"Beside clogit in optimize, {STRATA:,} strata"
    yield Result(work, theirs / ours, "times as fast", detail, at_least=1)


if __name__ == "__main__":
    print(*run(None))
