"""Step 1: every convex criterion lies above whatever tangent the checker makes of a proposal."""

import numpy as np
import pytest
from scipy import special
from support.any_criterion import CRITERIA, MEANS

from spatialfit.criteria.links import IDENTITY
from spatialfit.criteria.registry import criterion_class
from spatialfit.numerics.misfit import Misfit
from spatialfit.proof.tangents import tangent_at


def _negative_binomial(y, mean):
    return 2 * (special.xlogy(y, y / mean) - (y + 3) * np.log((y + 3) / (mean + 3)))


LOSSES = {name: (wrapper, loss) for name, (_, wrapper, loss) in CRITERIA.items()}
LOSSES |= {"share": ("", CRITERIA["binomial"][2]), "negative_binomial": ("exp", _negative_binomial)}
SPELLED = {"quantile": (0.8,), "tweedie": (1.5,), "negative_binomial": (3.0,)}
BATCH, POINTS = 300, 3


def drawn(name, rng):
    """A misfit of a few points, its independent objective, and a source of predictors."""
    wrapper, loss = LOSSES[name]
    is_share = name in ("binomial", "share")
    y = rng.choice([0, 0.3, 1] if is_share else [0.4 * (name == "gamma"), 1, 7], POINTS)
    weights = rng.choice([0, 0.5, 1, 30], POINTS) + np.eye(POINTS)[0]
    criterion = criterion_class({"seeds": "poisson", "share": "binomial"}.get(name, name))
    criterion = criterion(*SPELLED.get(name, ()))
    if name == "negative_binomial":
        criterion = criterion.held(y).criterion

    def objective(x):
        with np.errstate(all="ignore"):
            return loss(y, MEANS[wrapper](x))[:, weights > 0] @ weights[weights > 0]

    def predictors():
        x = rng.normal(0, 3, (BATCH, POINTS))
        return {"seeds": np.maximum(x + 2, 0), "share": (x / 8 + 0.5).clip(0, 1)}.get(name, x)

    link = criterion.link if wrapper else IDENTITY
    return Misfit(criterion, link, y, weights), objective, predictors


def height(tangent, x, correction=0.0):
    rows = (tangent.gradient - correction) * (x - tangent.anchor)
    rows -= np.abs(correction) * tangent.step + 1e-15 * np.abs(rows)  # and this sum's rounding
    return tangent.value + rows.sum(axis=1)


@pytest.mark.parametrize("name", LOSSES)
def test_the_objective_is_above_any_tangent_under_any_correction_within_its_slack(name):
    rng = np.random.default_rng(0)
    for _ in range(12):
        misfit, objective, predictors = drawn(name, rng)
        at = predictors()
        proposed = misfit.derivatives(at)[0] * rng.choice([1, 1, 0.9, 3, -1, 0], at.shape)
        for array in (at, proposed):
            odd = rng.random(at.shape) < 0.05
            array[odd] = rng.choice([np.nan, np.inf, -np.inf, 1e300, -800, 1e-320], odd.sum())
        tangent = tangent_at(misfit, at, proposed)
        for _ in range(10):
            x = predictors()
            worst = -np.sign(x - tangent.anchor) * tangent.slack
            for correction in (0.0, worst):
                with np.errstate(all="ignore"):
                    assert not (height(tangent, x, correction) > objective(x) + 1e-9).any()


@pytest.mark.parametrize("name", LOSSES)
def test_a_true_tangent_touches_the_objective_and_has_slack(name):
    misfit, objective, predictors = drawn(name, np.random.default_rng(1))
    at = predictors()
    at = at.clip(0.05, 0.95) if misfit.has_edges else at
    tangent = tangent_at(misfit, at, misfit.derivatives(at)[0])
    assert height(tangent, at) == pytest.approx(objective(at), rel=2e-8, abs=1e-9)
    is_curved = (misfit.weights > 0) & ((misfit.measured > 0) | (name != "seeds"))
    assert (tangent.slack[:, is_curved] > 0).all()
    assert not tangent.slack[:, misfit.weights == 0].any()


def test_an_objective_that_is_not_convex_gets_no_tangent():
    misfit = Misfit(criterion_class("gamma")(), IDENTITY, np.ones(3), np.ones(3))
    at = np.full((1, 3), 100.0)
    tangent = tangent_at(misfit, at, misfit.derivatives(at)[0])
    assert height(tangent, np.ones((1, 3))) <= 0  # a perfect fit
