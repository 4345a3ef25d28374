"""The least squares with no limits are never below their bound, in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from support.certificates import proof_of

from spatialfit.proof import tolerances

TEXT = (
    "estimate a; estimate b; fit p.v = p.o + a * p.x + b * p.z; minimize squares weighted by p.w;"
)


def exact_minimum(p):
    x, z, v, o, w = (np.array(list(map(Fraction, p[name]))) for name in "xzvow")
    rest, z = v - o, z - x * (w * x @ z) / (w * x @ x)
    for column in filter(np.any, (x, z)):
        rest = rest - column * (w * column @ rest) / (w * column @ column)
    return w * rest @ rest


def bound(p):
    proof = proof_of(TEXT, p=p)
    block = proof.block_at(proof.whole.low, proof.whole)
    block.check_squares()
    return block.bounds[0]


def table(seed, apart, noise):
    rng = np.random.default_rng(seed)
    x, change, o, error = rng.normal(size=(4, 15))
    z = x + apart * change
    return {"x": x, "z": z, "o": o, "v": o + x + change + noise * error, "w": 0.1 + rng.random(15)}


@pytest.mark.parametrize("apart", [1, 1e-3, 1e-6, 1e-8, 1e-13, 0])
@pytest.mark.parametrize("noise", [1, 1e-5, 0])
def test_the_bound_is_true_however_nearly_dependent_the_columns(apart, noise):
    for p in (table(seed, apart, noise) for seed in range(3)):
        assert Fraction(bound(p)) <= exact_minimum(p)


def test_it_is_tight_for_ordinary_columns():
    assert bound(p := table(0, 1, 1)) == pytest.approx(float(exact_minimum(p)), rel=1e-11)


def test_it_is_false_without_its_allowances(monkeypatch):
    monkeypatch.setattr(tolerances, "ARITHMETIC", 0.0)
    monkeypatch.setattr(tolerances, "COLUMN", 0.0)
    assert any(Fraction(bound(p)) > exact_minimum(p) for p in (table(x, 1, 1) for x in range(9)))
