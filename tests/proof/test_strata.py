"""A conditional logit's bound allows each stratum any intercept."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special
from support.certificates import bound_at, proof_of, tangents

from spatialfit.proof.ledger import Proof

RNG = np.random.default_rng(0)
STRATUM, X = np.arange(48) // 4, RNG.normal(size=48)
USED = np.eye(4)[(X + RNG.gumbel(size=48)).reshape(12, 4).argmax(axis=1)].ravel()


def deviance(b):
    return -2 * special.log_softmax(b * X.reshape(12, 4), axis=1).ravel() @ USED


@pytest.mark.parametrize("limits", ["", "in [-5, 5]"])
def test_the_best_fits_tangent_is_tight_and_leaving_rows_out_proves_no_more(limits):
    """`c` has a column that is constant in each stratum, and so changes nothing."""
    text = f"estimate b {limits}; estimate c; fit p.v = exp(b * p.x + c * p.z); minimize poisson;"
    separable = proof_of(text, p={"x": X, "z": np.sin(STRATUM), "v": USED}).original
    proof = Proof(replace(separable, problem=replace(separable.problem, strata=STRATUM)))
    best = optimize.minimize_scalar(deviance, tol=1e-12)
    assert best.fun * (1 - 1e-7) < bound_at(proof, tangents(proof, best.x * X, True)) <= best.fun
    rng = np.random.default_rng(0)
    for size in np.logspace(-6, 1, 60):
        certificate = tangents(proof, best.x * X + rng.normal(0, size, 48), rng.random(2) < 0.8)
        certificate.gradient[rng.random((1, 48)) < rng.choice([0, 0.05, 0.3])] = 0
        assert bound_at(proof, certificate) <= best.fun
