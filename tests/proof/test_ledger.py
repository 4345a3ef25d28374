"""The ledger's boxes always cover the permitted values, in a model that has the same fits."""

import itertools

import numpy as np
import pytest
from support.certificates import proof_of, tangents

from spatialfit.proof.boxes import Box, values_at

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 6, 20)
POINTS = {"x": X, "year": 2000 + X, "v": np.exp(-X / 2) + RNG.normal(0, 0.1, 20)}
MIXED = """estimate b in [-1, 2]; estimate c in [0.5, 3];
    estimate s in [1, 5] step 1; estimate t in [0.1, 50]; estimate r in [1, 5];
    fit p.v = b * exp(-p.x / s) + c * (p.x <= r) / r + p.x^2 / t^2;
    subject to s + t <= 30; subject to b + c - s >= -2.5;"""


@pytest.mark.parametrize("seed", range(5))
def test_however_it_is_divided_each_feasible_value_stays_in_a_box(seed):
    rng, proof = np.random.default_rng(seed), proof_of(MIXED, over_range=True, p=POINTS)
    for _ in range(150):
        box = list(proof.bounds)[rng.integers(len(proof.bounds))]
        axis = rng.integers(3)
        if rng.random() < 0.15:
            proof.split_sign(box, rng.integers(2))
        elif rng.random() < 0.3:
            proof.narrow(box)
        elif box.low[axis] < box.high[axis]:
            near = [None, None, rng.uniform(box.low[axis], box.high[axis]), -9.0, 99.0]
            proof.split(box, axis, near[rng.integers(5)])
    low, high = np.array([-1, 0.5, 1, 0.1, 1]), np.array([2, 3, 5, 50, 5])
    values = low + (high - low) * rng.uniform(-0.1, 1.1, (5000, 5)).clip(0, 1)
    values[:, 2] = values[:, 2].round()
    b, c, s, t, _ = values.T
    covered = np.zeros(len(values), dtype=bool)
    for box in proof.bounds:
        first = np.r_[box.lower[:2], values_at(proof.axes, box.low)]
        last = np.r_[box.upper[:2], values_at(proof.axes, box.high)]
        covered |= ((first <= values) & (values <= last)).all(axis=1)
        assert (low <= first).all() and (last <= high).all()
    assert covered[(s + t <= 30) & (b + c - s >= -2.5)].all()


def test_a_cut_at_no_number_still_covers_the_box():
    proof = proof_of(MIXED, over_range=True, p=POINTS)
    first, second = proof.split(proof.whole, 1, np.nan)
    assert 0.1 <= first.high[1] == second.low[1] <= 50


def test_narrowing_drops_what_the_constraints_rule_out():
    proof = proof_of(MIXED, over_range=True, p=POINTS)
    near, far = proof.split(proof.whole, 1, 40)
    assert proof.narrow(far) is None
    assert proof.narrow(near).high[1] == pytest.approx(29)
    assert len(proof.bounds) == 1


def on_a_grid():
    text = "estimate b in [2, 3]; estimate s in [1, 4] step 1; fit p.v = b * exp(-p.x / s);"
    proof = proof_of(text, p=POINTS)
    return proof, tangents(proof, 2 * np.exp(-X))


def test_the_bound_is_that_of_the_weakest_box_and_never_falls():
    proof, certificate = on_a_grid()
    first, second = proof.split(proof.whole, 0)
    found = proof.check(second, certificate).bound
    assert found > proof.lower_bound == 0
    proof.check(second, tangents(proof, np.full(20, np.nan)))
    assert [proof.bounds[half] for half in proof.split(second, 0)] == [found, found]
    assert proof.check(first, certificate).bound > proof.lower_bound == found


def test_a_box_that_is_not_in_the_ledger_cannot_enter_it():
    proof, certificate = on_a_grid()
    whole = proof.whole
    with pytest.raises(KeyError):
        proof.check(Box(whole.high, whole.high, whole.lower, whole.upper), certificate)
    with pytest.raises(ValueError, match="read-only"):
        whole.low[0] = 3
    assert proof.bounds == {whole: 0}


def test_one_point_does_not_speak_for_a_larger_box():
    proof, certificate = on_a_grid()

    def certify(block):
        block.check(np.array([0]), certificate)
        return block.bounds[0]

    assert proof.check_point(proof.whole, certify) > proof.lower_bound == 0
    point, _ = proof.split(proof.whole, 0, 0)
    assert proof.check_point(point, certify) == proof.bounds[point] > 0


@pytest.mark.parametrize(("skipped", "finished"), [(None, True), (2, True), (None, False)])
def test_a_grid_counts_only_once_each_of_its_points_is_checked(skipped, finished, monkeypatch):
    monkeypatch.setattr("spatialfit.proof.points._BLOCK_NUMBERS", 40)
    proof, seen = on_a_grid()[0], []
    blocks = proof.check_grid(lambda block: None)
    for indexes, block, _ in blocks if finished else itertools.islice(blocks, 3):
        seen += indexes.ravel().tolist()
        if seen[-1] != skipped:
            block.check(np.array([0]), tangents(proof, 2 * np.exp(-X / block.values[0, 0])))
    assert seen == [0, 1, 2, 3][: 4 if finished else 3]
    best = np.square(POINTS["v"] - 2 * np.exp(-X)).sum()
    assert proof.lower_bound == pytest.approx(best if finished and skipped is None else 0)


DECAY = "estimate b {}; estimate c in {{0.3, 0.5}}; fit p.v = b * exp(-c * p.year) {};"


@pytest.mark.parametrize("limits", ["", ">= 0", "<= 0"])
def test_a_kernel_that_would_underflow_is_rescaled_to_the_same_cone(limits):
    proof = proof_of(DECAY.format(limits, ""), p=POINTS)
    column = proof.block_at(np.ones(1), proof.whole).design.values[0, 0]
    assert column == pytest.approx(np.exp(-0.5 * (X - X.min())), rel=1e-11)


@pytest.mark.parametrize(
    ("limits", "rest"),
    [("in [0, 5]", ""), (">= 1", ""), ("", "+ b * p.x"), ("", "; subject to b <= c")],
)
def test_a_kernel_is_left_alone_where_the_size_of_its_amplitude_matters(limits, rest):
    proof = proof_of(DECAY.format(limits, rest), p=POINTS)
    assert proof.separable.terms == proof.original.terms


def test_a_search_cannot_write_a_bound():
    proof = proof_of("estimate b; fit p.v = b * p.x;", p={"x": [1.0, 2.0], "v": [1.0, 3.0]})
    with pytest.raises(TypeError):
        proof.bounds[proof.whole] = 1.0
    with pytest.raises(ValueError, match="read-only"):
        proof.block_at(proof.whole.low, proof.whole).bounds[0] = 1.0
