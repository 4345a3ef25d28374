"""The bound for squares that uses their curvature: valid for any proposal that it accepts."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from support.certificates import proof_of

from spatialfit.proof.curvature import TermCurvature

RNG = np.random.default_rng(0)
X, Z = RNG.uniform(0, 6, (2, 40))
Y = 1 + 2 * np.exp(-X / 2) - 1.5 * np.exp(-Z / 3) + RNG.normal(0, 0.1, 40)
SCALES = np.array([1.0, 2, 3])
TEXT = """estimate a; estimate b; estimate c; estimate s in {1, 2, 3}; estimate t in {1, 2, 3};
    fit p.v = a + b * exp(-p.x / s) + c * exp(-p.z / t);"""


def best_fit():
    designs = (np.c_[X**0, np.exp(-X / s), np.exp(-Z / t)] for s in SCALES for t in SCALES)
    return min(np.linalg.lstsq(design, Y)[1][0] for design in designs)


def proposed(share, rank=3):
    """A proof, and for each term orthonormal directions with this share of their curvature."""
    proof, proposals = proof_of(TEXT, p={"x": X, "z": Z, "v": Y}), {}
    for term, x in zip(proof.checker.enclosures, (X, Z)):
        columns = np.exp(-x[:, None] / SCALES)
        directions = np.linalg.svd(columns - columns.mean(axis=0))[0][:, :rank]
        proposals[term] = TermCurvature(directions, columns.T @ directions, np.full(rank, share))
    return proof, proposals


def test_it_bounds_amplitudes_of_either_sign_and_never_passes_the_best_fit():
    proof, proposals = proposed(0.3)
    assert proof.use_curvature(proposals)
    directions = np.hstack([each.directions for each in proposals.values()])
    centre, rng = np.linalg.lstsq(directions, Y)[0], np.random.default_rng(0)
    for size in (0, *10.0 ** rng.uniform(-4, 0, 100), 1e8, np.nan):
        coordinates = (centre + size * rng.normal(size=6)).reshape(2, 3)
        proof.check_combination(proof.whole, dict(zip(proposals, coordinates)))
    assert 0.8 * best_fit() < proof.lower_bound <= best_fit()


def test_what_the_directions_leave_out_is_paid_for():
    proof, proposals = proposed(0.5, rank=1)
    assert proof.use_curvature(proposals)
    directions = np.hstack([each.directions for each in proposals.values()])
    coordinates = np.linalg.lstsq(directions, Y)[0].reshape(2, 1)
    assert proof.check_combination(proof.whole, dict(zip(proposals, coordinates))) <= best_fit()


def test_more_curvature_than_there_is_or_a_missing_term_is_refused():
    for share in (0.99, np.nan):
        proof, proposals = proposed(share)
        assert not proof.use_curvature(proposals)
        assert proof.check_combination(proof.whole, dict.fromkeys(proposals, np.zeros(3))) == 0
    proof, proposals = proposed(0.3)
    assert not proof.use_curvature(dict(itertools.islice(proposals.items(), 1)))


def alone(column, share):
    return TermCurvature(column[:, None], np.ones((1, 1)), np.array([share * column @ column]))


def test_the_offset_cannot_be_proposed_as_a_further_term():
    x, z = X - 3, Z - 3
    proof = proof_of(
        "estimate b in [-9, 9]; fit p.v = p.z + b * p.x;", p={"x": x, "z": z, "v": x + z}
    )
    proof.use_curvature({0: alone(x, 0.3), 1: alone(z, 0.3)})
    assert proof.check_combination(proof.whole, {0: np.ones(1), 1: np.ones(1)}) < 1e-20


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_a_tight_fit_is_not_passed_by_the_rounding_of_its_signal(noise):
    for seed in range(10):
        y = 3 * X + np.random.default_rng(seed).normal(0, noise, 40)
        proof = proof_of("estimate b in [-9, 9]; fit p.v = b * p.x;", p={"x": X, "v": y})
        assert proof.use_curvature({0: alone(X, 0.9)})
        x, v = (np.array(list(map(Fraction, array))) for array in (X, y))
        found = proof.check_combination(proof.whole, {0: np.array([X @ y / (X @ X)])})
        assert found <= v @ v - (x @ v) ** 2 / (x @ x)
