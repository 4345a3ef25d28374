"""Patches on merged cells, against dense samples of the sums over the cells themselves."""

import numpy as np
import pytest
from support.certificates import proof_of
from support.landscapes import centres, write_raster

from spatialfit.geometry.quadrature import integration
from spatialfit.numerics import chebyshev
from spatialfit.proof.patches import Patcher
from spatialfit.proof.radial_sums import radial_sums

RNG = np.random.default_rng(0)
COVER = (RNG.random((8, 8)) < 0.5).repeat(10, 0).repeat(10, 1).ravel()
HEIGHT = RNG.normal(0.2, 1, 6400)
POINTS = {axis: RNG.uniform(300, 500, 4) for axis in "xy"} | {"v": np.zeros(4)}
APART = np.hypot(*(POINTS[axis][:, None] - at for axis, at in zip("xy", centres((80, 80)))))


def total(values):
    return np.where(APART <= 300, values, 0).sum(axis=1)


def bell(s):
    return np.exp(-0.5 * (APART / s) ** 2)


def mean(values, weights):
    return total(values * weights) / total(weights)


SHARE = "mean(land within 300: land.value == 1 weighted by gaussian(distance, s))"
MODELS = {
    SHARE: lambda s: mean(COVER, bell(s)),
    f"log(1 + {SHARE})": lambda s: np.log1p(mean(COVER, bell(s))),
    "integral(land within 300: land.band2 * gaussian(distance, s))": lambda s: (
        100 * total(HEIGHT * bell(s))
    ),
    "integral(land within 300: -land.band2 * cos(distance / s))": (
        lambda s: 100 * total(-HEIGHT * np.cos(APART / s))
    ),
    "integral(land within 300: (land.value - 0.5) * gaussian(distance, s))": (
        lambda s: 100 * total((COVER - 0.5) * bell(s))
    ),
    f"{SHARE} * mean(land within 300: land.band2 weighted by exp(-distance / s))": (
        lambda s: mean(COVER, bell(s)) * mean(HEIGHT, np.exp(-APART / s))
    ),
}


@pytest.mark.parametrize("crude", [False, True])
@pytest.mark.parametrize("right", MODELS)
def test_a_patch_holds_the_unmerged_sums(right, crude, tmp_path, monkeypatch):
    if crude:  # so that the error of merging is the largest
        for name, value in (("_TARGET", 1e-4), ("_ACCEPTED", np.inf), ("_DIVERGENT", np.inf)):
            monkeypatch.setattr(integration, name, value)
    land = write_raster(tmp_path / "land.tif", np.reshape([COVER, HEIGHT], (2, 80, 80)))
    text = f"estimate b; estimate s in [25, 300]; fit p.v = b * {right};"
    separable = proof_of(text, land=land, p=POINTS).separable
    (term,), x = separable.terms, np.linspace(-1, 1, 15)
    assert right.startswith("log") or radial_sums(separable.problem, term.pieces[0])
    for low, high in ((25, 300), (25, 40), (25, 25.1), (60, 60), (200, 300), (100, 120)):
        patch = Patcher(separable.problem, term, (20,)).patch(*np.c_[[low, high]] * 1.0)
        exact = np.array([MODELS[right](low + (high - low) * (at + 1) / 2) for at in x])
        rounding = 1e-14 * np.abs(exact).max()
        missed = np.abs(chebyshev.basis(x, 20) @ patch.coefficients - exact)
        assert (missed <= patch.error + rounding).all()
        assert ((patch.least - rounding <= exact) & (exact <= patch.most + rounding)).all()
    assert crude or patch.error.max() < 1e-6 * np.abs(exact).max()


def test_a_patch_of_merged_cells_behind_a_gate(tmp_path):
    land = write_raster(tmp_path / "land.tif", np.reshape([COVER, HEIGHT], (2, 80, 80)))
    text = """estimate b; estimate s in [25, 300]; estimate r in [-1, 2];
        fit p.v = b * integral(land within 300 where land.value > r: gaussian(distance, s));"""
    separable = proof_of(text, land=land, p=POINTS).separable
    patch = Patcher(separable.problem, separable.terms[0], (20, 1)).patch(
        *np.c_[[80, 90], [0.5, 2]]
    )
    middle = chebyshev.basis(np.array(0.0), 20) @ patch.coefficients[:, 0]
    for exact in (100 * total(COVER * bell(85)), 0):
        assert (np.abs(middle - exact) <= patch.error).all()
