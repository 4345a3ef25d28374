"""The kinds of input that invite a false proof. PROOF_SEEDS=0:300 runs more seeds than usual."""

import os

import numpy as np
import pytest
from support import hazards

SEEDS = range(*map(int, os.environ.get("PROOF_SEEDS", "0:3").split(":")))
EFFORT = 0.3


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
