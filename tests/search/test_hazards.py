"""The kinds of input that invite a false proof. PROOF_SEEDS=0:300 runs more seeds than usual."""

import os

import numpy as np
import pytest
from support import hazards, small

SEEDS = range(*map(int, os.environ.get("PROOF_SEEDS", "0:3").split(":")))
EFFORT = 0.1
SCALES = range(1, 11)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", hazards.KINDS)
def test_no_claim_passes_a_real_fit(kind, seed, tmp_path, record_property):
    case = kind(np.random.default_rng(seed), tmp_path)
    fit = case.fit(effort=EFFORT, **({"method": "branch"} if seed % 2 and case.branches else {}))
    codes = {warning.code for warning in fit.diagnostics}
    record_property("proven", fit.proven)
    assert (fit.bound or 0) <= case.reachable * (1 + 1e-9)
    assert "audit-failed" not in codes
    if fit.proven or case.provable:
        assert fit.proven
        assert fit.objective * (1 - 2e-6) <= fit.bound
    else:
        assert codes & {"unverified", "proof-unfinished"}
    if case.objective_at:
        assert fit.objective == pytest.approx(case.objective_at(fit.estimates), rel=1e-9)


def test_a_cubic_trend_in_raw_coordinates_is_unproven_with_its_remedy():
    fit = hazards.trend_in_utm(np.random.default_rng(0), None, degree=3).fit()
    assert fit.proven is None
    assert any("Centre the coordinates" in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["branch", "enumerate"])
def test_a_linear_trend_in_raw_coordinates_keeps_its_proof(method):
    plots = small.plots()
    raw = {"plots": plots.assign(east=5e5 + 10 * plots.x, north=5.2e6 + 10 * plots.y)}
    text = small.TEXT.replace("= base", "= base + e * plots.east + n * plots.north")
    fit = small.fit(text + "estimate e; estimate n;", options={"method": method}, **raw)
    designs = (np.c_[small.design((i, j)), plots.x, plots.y] for i in SCALES for j in SCALES)
    best = min(np.linalg.lstsq(design, plots.value)[1][0] for design in designs)
    assert (fit.proven, fit.objective) == ("grid", pytest.approx(best, rel=1e-8))
