"""The distances within which half and nine tenths of an effect arise, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import small

SHARES = np.array([0.5, 0.9])


def reach(total, declarations="", **uncertainty):
    text = f"{small.TABLES} estimate base; estimate b; {declarations}"
    fit = small.fit(f"{text} fit plots.value = base + b * {total};")
    fit = fit.with_uncertainty(intervals=False, **uncertainty) if uncertainty else fit
    return fit, fit.to_dict()["reach"][0]


def within(found):
    return [found["within_50"], found["within_90"]]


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
    _, found = reach(total)
    assert within(found) == pytest.approx(expected, rel=3e-3)
    assert (found["cut_off"], found["basis"]) == (cut_off, "even")


def test_an_estimated_radius_is_no_cut_off_and_gets_bootstrap_limits():
    fit, found = reach(
        "sum(trees within r where trees.type == 1: 1)",
        "estimate r in [2, 20] step 1;",
        bootstrap=15,
    )
    assert within(found) == pytest.approx(fit.estimates["r"] * np.sqrt(SHARES), rel=1e-3)
    radii = np.quantile(fit._uncertainty.resamples[:, 2], [0.025, 0.975])
    assert [found["lower_90"], found["upper_90"]] == pytest.approx(radii * 0.9**0.5, rel=5e-3)
    assert not found["cut_off"]


def test_the_nearest_few_count_as_they_were_observed():
    _, found = reach("sum(trees nearest 3: 1)")
    seen = np.sort(small.distances())[:, :3]
    assert within(found) == pytest.approx(np.quantile(seen, SHARES), rel=0.02)
    assert found["basis"] == "observed"


def test_a_level_with_no_effect_has_no_reach():
    first, second = small.fit(small.TEXT.replace("[-10, 10]", "[0, 10]")).to_dict()["reach"]
    assert (first["level"], second["level"], within(second)) == ("1", "2", [None, None])
    assert first["within_50"] > 0
