"""The criteria over groups, beta and the censored ones, against SciPy and finite differences."""

import numpy as np
import pytest
from scipy import special, stats

from spatialfit.criteria.beta import Beta
from spatialfit.criteria.censored import CensoredLognormal, CensoredNormal
from spatialfit.criteria.conditional_logit import ConditionalLogit
from spatialfit.criteria.n_mixture import NMixture
from spatialfit.criteria.occupancy import Occupancy
from spatialfit.criteria.sample import DetectionLimits, Groups, Sample

CODES = np.array([0, 1, 2, 1, 0, 1, 3, 3])
P = np.linspace(0.2, 0.8, 8)
OF_SITES = np.array([0.3, 1.2, -0.5, 0.8])[CODES]
CASES = [
    (Occupancy, [1, 0, 0, 0, 0, 0, 1, 1], [OF_SITES, P]),
    (NMixture, [3, 0, 0, 2, 1, 4, 0, 0], [OF_SITES, P]),
    (ConditionalLogit, [1, 1, 1, 0, 0, 1, 0, 1], [np.sin(np.arange(8.0))]),
]


def bound(family, measured, *arguments, codes=CODES):
    return family(*arguments).for_sample(Sample(measured, Groups(codes)))


@pytest.mark.parametrize(("family", "measured", "inputs"), CASES)
def test_a_groups_derivatives_match_differences(family, measured, inputs):
    measured, rng = np.array(measured, float), np.random.default_rng(0)
    found = bound(family, measured, *inputs[1:]).group_derivatives(measured, inputs[0])
    for _ in range(5):
        way = rng.normal(size=(len(inputs), 8))
        way[0] = way[0] if family.relative else way[0][CODES]

        def losses(step, way=way):
            predictor, *arguments = inputs + step * way
            return bound(family, measured, *arguments).group_losses(measured, predictor)

        first = np.bincount(CODES, (found.gradient * way).sum(axis=0))
        rows = sum(block * way[i] * way[j] for (i, j), block in found.blocks.items())
        second = np.bincount(CODES, rows) - np.bincount(CODES, (found.coupling * way).sum(0)) ** 2
        assert first == pytest.approx((losses(1e-6) - losses(-1e-6)) / 2e-6, abs=1e-6)
        differences = (losses(1e-4) - 2 * losses(0) + losses(-1e-4)) / 1e-8
        assert second == pytest.approx(differences, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("abundance", "p"), [(0.01, 0.5), (3, 1.0), (8, 0.4), (60, 0.02), (900, 0.7), (40_000, 0.001)]
)
def test_the_n_mixtures_window_holds_the_whole_series(abundance, p):
    rng = np.random.default_rng(1)
    counts = rng.binomial(rng.poisson(abundance, 4)[CODES], p).astype(float)
    numbers = np.arange(2 * abundance + 300)
    for mean in (abundance, abundance / 30):  # the second is far from the data
        visits = stats.binom.logpmf(counts[:, None], numbers, p)
        terms = [
            visits[site == CODES].sum(0) + stats.poisson.logpmf(numbers, mean) for site in range(4)
        ]
        with np.errstate(all="ignore"):
            found = bound(NMixture, counts, p).group_losses(counts, np.full(8, np.log(mean)))
        assert found == pytest.approx(-2 * special.logsumexp(terms, axis=1), rel=1e-9)


@pytest.mark.parametrize(("family", "measured", "inputs"), CASES)
def test_draws_have_the_stated_moments(family, measured, inputs):
    copies = 20_000
    codes = (CODES + 4 * np.arange(copies)[:, None]).ravel()
    measured, predictor, *arguments = (np.tile(x, copies) * 1.0 for x in (measured, *inputs))
    criterion, mean = bound(family, measured, *arguments, codes=codes), family.link.mean(predictor)
    drawn = criterion.draw(mean, np.ones(len(mean)), 1.0, np.random.default_rng(2))
    assert drawn.reshape(-1, 8).mean(0) == pytest.approx(criterion.expected(mean)[:8], abs=0.04)
    assert drawn.reshape(-1, 8).var(0) == pytest.approx(criterion.variance(mean)[:8], rel=0.06)
    if (residuals := criterion.independent_residuals(drawn, mean)) is not None:
        varying = np.isfinite(residuals[: len(residuals) // copies])  # not a stratum of one row
        by_copy = residuals.reshape(copies, -1)[:, varying]
        assert by_copy.mean(0) == pytest.approx(0, abs=0.03)
        assert np.cov(by_copy.T) == pytest.approx(np.eye(varying.sum()), abs=0.06)


def test_beta_and_censored_losses_and_their_derivatives():
    y, x, sd = P, OF_SITES, np.full(8, 0.7)
    sides = np.array([-1, -1, 0, 0, 0, 1, 0, 1])
    sample = Sample(y, limits=DetectionLimits.of(y, sides))

    def censored(law):
        return np.choose(sides + 1, [law.logcdf(y), law.logpdf(y), law.logsf(y)])

    for family, expected in [
        (Beta, stats.beta.logpdf(y, sd * special.expit(x), sd * special.expit(-x))),
        (CensoredNormal, censored(stats.norm(x, sd))),
        (CensoredLognormal, censored(stats.lognorm(sd, scale=np.exp(x)))),
    ]:
        at, up, down = (family(sd + step).for_sample(sample) for step in (0, 1e-6, -1e-6))
        assert at.loss(y, x) == pytest.approx(-2 * expected)
        above, below = at.loss(y, x + 1e-4), at.loss(y, x - 1e-4)
        first, second = at.derivatives(y, x)
        assert first == pytest.approx((above - below) / 2e-4, abs=1e-5)
        assert second == pytest.approx((above + below + 4 * expected) / 1e-8, abs=1e-4)
        by_argument = (up.loss(y, x) - down.loss(y, x)) / 2e-6
        assert at.argument_slopes(y, x)[0] == pytest.approx(by_argument, abs=1e-5)


def test_a_choice_is_poisson_with_a_free_intercept_for_each_stratum():
    _, measured, (predictor,) = CASES[2]  # one of its strata has two used rows
    measured = np.array(measured, float)
    criterion = bound(ConditionalLogit, measured)
    poisson = criterion.held(measured)
    totals = (np.bincount(poisson.strata, x) for x in (measured, np.exp(predictor)))
    intercepts = np.log(np.divide(*totals))
    with np.errstate(all="ignore"):
        deviance = poisson.criterion.loss(measured, predictor + intercepts[poisson.strata])
    expected = criterion.group_losses(measured, predictor)
    assert np.bincount(CODES, deviance + poisson.constants) == pytest.approx(expected)
