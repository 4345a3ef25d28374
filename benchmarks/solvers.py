"""HiGHS by tangent cuts against CPLEX on the paper's own program. Times run from loaded tables."""

from functools import partial

import spatialfit
from benchmarks import peers
from benchmarks.measuring import HERE, Result, race, surface


def run(options):
    tables, model = surface(), spatialfit.load(HERE / "models" / "test1_noisy.sfit")

    def highs(_):
        fit = model.fit(tables, backend="highs")
        if fit.status != "optimal":
            raise SystemExit(f"HiGHS ended as {fit.status}")
        return fit.objective

    ratio, detail = race(highs, partial(peers.cplex_run, model, tables), 3, "CPLEX")
    yield Result("HiGHS, Test 1, step 0.1", ratio, "times CPLEX on glover", detail, at_most=1)
