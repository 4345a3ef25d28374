"""The search by corners: its proofs finish, and no box's bound passes a real fit inside it."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import spatialfit
from spatialfit.backends import builtin
from spatialfit.proof.boxes import values_at

POINTS = 50


class Stand:
    """Crowding by some species, out to a radius, with the oracle's own columns."""

    def __init__(self, species, trees, seed):
        rng = np.random.default_rng(seed)
        xy, at = rng.uniform(0, 40, (trees, 2)), rng.uniform(5, 35, (POINTS, 2))
        shares = 0.6 ** np.arange(species)
        self.kind = rng.choice(species, trees, p=shares / shares.sum())
        self.distance = np.linalg.norm(at[:, None] - xy, axis=2)
        amplitudes = np.r_[1, rng.normal(0, 1, len(np.unique(self.kind)))]
        self.v = self.design(beta=0.8, radius=7) @ amplitudes + rng.normal(0, 0.2, POINTS)
        self.tables = {
            "trees": {"x": xy[:, 0], "y": xy[:, 1], "kind": self.kind},
            "p": {"x": at[:, 0], "y": at[:, 1], "v": self.v},
        }

    def design(self, beta, radius):
        each = (self.distance <= radius) * self.distance**-beta
        return np.column_stack(
            [np.ones(POINTS), each @ (self.kind[:, None] == np.unique(self.kind))]
        )

    def squares(self, box, beta, radius=7):
        bounds = box.lower[:-1], box.upper[:-1]
        return 2 * lsq_linear(self.design(beta, radius), self.v, bounds, "bvls", 1e-13).cost

    def proven(self, declarations, radius, patch):
        """The fit and its proof."""
        proofs = []
        patch.setattr(builtin, "audit", lambda proof, _: proofs.append(proof))
        text = f"""objects trees; points p; estimate a; {declarations}
            fit p.v = a + sum(trees within {radius}: b * distance^-beta);"""
        fit = spatialfit.loads(text).fit(self.tables)
        assert fit.proven == "range"
        return fit, proofs[-1]

    def check_boxes(self, proof):
        rng, boxes = np.random.default_rng(0), list(proof.bounds)
        for box in rng.choice(boxes, 150):
            point = box.low + rng.random(len(box.low)) * (box.high - box.low)
            real = self.squares(box, *values_at(proof.axes, point))
            assert proof.bounds[box] <= real * (1 + 1e-9)


@pytest.mark.parametrize("limits", ["in [-3, 3]", ""])
def test_many_amplitudes_of_either_sign(limits, monkeypatch):
    stand = Stand(species=7, trees=150, seed=0)
    declarations = f"estimate b per trees.kind {limits}; estimate beta in [0, 3];"
    fit, proof = stand.proven(declarations, 7, monkeypatch)
    stand.check_boxes(proof)
    scanned = min(stand.squares(proof.whole, beta) for beta in np.linspace(0, 3, 301))
    assert fit.bound <= scanned == pytest.approx(fit.objective, rel=2e-3)


@pytest.mark.parametrize("species", [1, 2])
def test_a_radius_beside_an_exponent(species, monkeypatch):
    stand = Stand(species, trees=40, seed=1)
    declarations = """estimate b per trees.kind in [-5, 5]; estimate beta in [0, 2];
        estimate r in [4, 9];"""
    fit, proof = stand.proven(declarations, "r", monkeypatch)
    stand.check_boxes(proof)
    radii = stand.distance[(stand.distance >= 4) & (stand.distance <= 9)]
    scanned = min(stand.squares(proof.whole, fit.estimates["beta"], r) for r in radii)
    assert fit.bound <= scanned == pytest.approx(fit.objective)
