"""Each convex criterion against its own differences, statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import spatialfit
from spatialfit.criteria import Fitted
from spatialfit.criteria.registry import criterion_class
from spatialfit.numerics.misfit import Misfit

SMOOTH = [("squares",), ("poisson",), ("binomial",), ("gamma",), ("tweedie", 1), ("tweedie", 1.3)]


def fit_line(statement, y, x, wrapper=""):
    """Fit a straight line, inside `wrapper`, under the criterion `statement`."""
    text = (
        f"points p; estimate a; estimate b; fit p.y = {wrapper}(a + b * p.x); minimize {statement};"
    )
    return spatialfit.loads(text).fit(p={"x": x, "y": y})


@pytest.mark.parametrize("written", SMOOTH)
def test_derivatives_equal_differences_in_every_convex_link(written):
    criterion = criterion_class(written[0])(*written[1:])
    rng = np.random.default_rng(0)
    y = rng.uniform(0.05, 0.95, 20) * (np.arange(20) % 5 > 0 if written[0] != "gamma" else 1)
    for link in criterion.convex_in:
        misfit = Misfit(criterion, link, y, np.ones(20))
        at = link.predictor(rng.uniform(0.1, 0.9, 20))
        below, middle, above = (misfit.losses(at + step) for step in (-1e-4, 0, 1e-4))
        slope, curvature = misfit.derivatives(at)
        assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5, abs=1e-7)
        assert curvature == pytest.approx((above - 2 * middle + below) / 1e-8, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_a_softened_loss_is_convex_and_never_above_the_true_one(name):
    criterion, means = criterion_class(name)(), np.linspace(-0.3, 1.3, 3201)[:, None]
    true = Misfit(criterion, criterion.convex_in[1], np.array([0, 0.01, 0.5, 1]), np.ones(4))
    soft = true.softened(0.01).losses(means)
    assert (soft <= true.losses(means) + 1e-12).all()
    assert (np.diff(soft, 2, axis=0) >= -1e-9).all()


@pytest.mark.parametrize(("statement", "power"), [("gamma", 2), ("tweedie(1.5)", 1.5)])
def test_deviance_and_standard_errors_equal_statsmodels(statement, power):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 80)
    y = rng.gamma(3 if power == 2 else rng.poisson(2, 80), np.exp(x) / 3)
    fit = fit_line(statement, y, x, "exp")
    peer = sm.GLM(y, sm.add_constant(x), sm.families.Tweedie(var_power=power)).fit(tol=1e-13)
    assert fit.objective == pytest.approx(peer.deviance, rel=1e-9)
    assert list(fit.std_errors.values()) == pytest.approx(peer.bse, rel=1e-6)
    if power == 2:  # as R's logLik, whose dispersion is the deviance over the points
        shape = 80 / peer.deviance
        assert fit.log_likelihood == pytest.approx(
            stats.gamma.logpdf(y, shape, scale=peer.mu / shape).sum()
        )


@pytest.mark.parametrize(("power", "dispersion"), [(1.2, 0.5), (1.5, 2), (1.8, 0.02), (1.5, 0.001)])
def test_the_tweedie_density_has_mass_one_and_its_mean(power, dispersion):
    criterion, one = criterion_class("tweedie")(power), np.ones(1)

    def density(y):
        return np.exp(criterion.log_likelihood(Fitted(y * one, 2 * one, one, dispersion, 1)))

    mass, mean = (
        integrate.quad(lambda y, k=k: y**k * density(y), 0, 90, points=[1.5, 2, 2.5, 9])[0]
        for k in (0, 1)
    )
    assert (mass + density(0.0), mean) == pytest.approx((1, 2), rel=1e-6)


@pytest.mark.parametrize(("statement", "q"), [("absolute", 0.5), ("quantile(0.8)", 0.8)])
def test_quantile_fits_and_their_spread(statement, q):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 3000)
    y = 1 + x + rng.normal(0, 0.5, 3000)
    fit = fit_line(statement, y, x).with_uncertainty(jobs=1)
    peer = sm.QuantReg(y, sm.add_constant(x)).fit(q)
    assert list(fit.estimates.values()) == pytest.approx(peer.params, abs=1e-4)
    # Under normal errors the asymptotic spread is known.
    spread = np.sqrt(q * (1 - q) / 3000) * 0.5 / stats.norm.pdf(stats.norm.ppf(q)) / x.std()
    assert fit.std_errors["b"] == pytest.approx(spread, rel=0.15)
    interval = fit.intervals["b"]
    assert interval["upper"] - interval["lower"] == pytest.approx(2 * 1.96 * spread, rel=0.3)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("quantile(90)", "between 0 and 1"),
        ("quantile", "takes 1 argument"),
        ("quantile(a)", "fixed number"),
        ("tweedie(3)", "from 1 to 2"),
        ("gamma", r"(?s)index 0.*above 0.*tweedie\(1.5\)"),
        ("squares(2)", "takes 0 arguments"),
    ],
)
def test_an_invalid_criterion_is_explained(statement, words):
    with pytest.raises(spatialfit.SpatialfitError, match=words):
        fit_line(statement, [0, 1, 2, 4], [1, 2, 3, 4], "exp")
