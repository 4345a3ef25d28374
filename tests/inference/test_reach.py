"""The distances within which half and nine tenths of an effect arise, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import small

SHARES = np.array([0.5, 0.9])


def model_text(total, declarations):
    text = f"{small.TABLES} estimate base; estimate b; {declarations}"
    return f"{text} fit plots.value = base + b * {total};"


def reach(total, declarations="", **uncertainty):
    """The fit of a model with one sum, and the JSON's entry for its reach."""
    fit = small.fit(model_text(total, declarations))
    fit = fit.with_uncertainty(intervals=False, **uncertainty) if uncertainty else fit
    return fit, fit.to_dict()["reach"][0]


def within(entry):
    return [entry["within_50"], entry["within_90"]]


def by_quadrature(kernel, start, end):
    def inside(radius):
        return integrate.quad(lambda r: abs(kernel(r)) * r, start, radius)[0]

    return [optimize.brentq(lambda r: inside(r) / inside(end) - x, start, end) for x in SHARES]  # noqa: B023


@pytest.mark.parametrize(
    ("total", "expected", "cut_off"),
    [
        ("sum(trees: exp(-distance / 3))", stats.gamma.ppf(SHARES, 2, scale=3), False),
        ("sum(trees: -trees.x * gaussian(distance, 0.5))", stats.rayleigh.ppf(SHARES) / 2, False),
        ("sum(trees within 20: 1)", 20 * np.sqrt(SHARES), True),
        ("sum(trees within 20 where distance > 10: 1)", np.sqrt(100 + 300 * SHARES), True),
        ("sum(trees within 20: cos(bearing))", 20 * np.sqrt(SHARES), True),
        (
            "mean(trees: trees.x weighted by gaussian(distance, 9))",
            9 * stats.rayleigh.ppf(SHARES),
            False,
        ),
        (
            "sum(trees within 20: cos(distance / 5))",
            by_quadrature(lambda r: np.cos(r / 5), 0, 20),
            True,
        ),
        (
            "sum(trees within 20: distance^-2.5)",
            by_quadrature(lambda r: r**-2.5, small.distances().min(), 20),
            False,
        ),
    ],
)
def test_reach_of_a_known_curve(total, expected, cut_off):
    _, entry = reach(total)
    assert within(entry) == pytest.approx(expected, rel=3e-3)
    assert (entry["cut_off"], entry["basis"]) == (cut_off, "even")


def test_an_estimated_radius_is_no_cut_off_and_gets_bootstrap_limits():
    total, radius = "sum(trees within r where trees.type == 1: 1)", "estimate r in [2, 20] step 1;"
    fit, entry = reach(total, radius, bootstrap=15)
    assert within(entry) == pytest.approx(fit.estimates["r"] * np.sqrt(SHARES), rel=1e-3)
    weighted = small.load(model_text(total, radius) + "minimize squares weighted by plots.n;")
    draws = (np.random.default_rng((0, i)).choice(60, 60) for i in range(15))
    resamples = (small.plots().assign(n=np.bincount(rows, minlength=60)) for rows in draws)
    radii = np.quantile([weighted.fit(plots=x).estimates["r"] for x in resamples], [0.025, 0.975])
    assert [entry["lower_90"], entry["upper_90"]] == pytest.approx(radii * 0.9**0.5, rel=5e-3)
    assert not entry["cut_off"]


def test_the_nearest_few_count_as_they_were_observed():
    _, entry = reach("sum(trees nearest 3: 1)")
    seen = np.sort(small.distances())[:, :3]
    assert within(entry) == pytest.approx(np.quantile(seen, SHARES), rel=0.02)
    assert entry["basis"] == "observed"


def test_a_level_with_no_effect_has_no_reach():
    first, second = small.fit(small.TEXT.replace("[-10, 10]", "[0, 10]")).to_dict()["reach"]
    assert (first["level"], second["level"], within(second)) == ("1", "2", [None, None])
    assert first["within_50"] > 0
