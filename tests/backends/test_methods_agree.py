"""Shapes of model that are too rich for the plain enumeration in `random_models`."""

import numpy as np
import pytest
from support import small

KERNELS = [
    ("distance^c", "in [-6, 0] step 0.15"),
    ("gaussian(distance, c)", "in [0.2, 12] step 0.3"),
    ("exp(-distance / c) / c^2", "in [0.1, 9] step 0.25"),
    ("(trees.diameter / 30)^k / distance^c", "in [0, 3] step 0.5"),
    ("exponential_power(distance, c, k)", "in [2, 12] step 2"),
    ("(distance <= 3 * c) * distance^(-k)", "in [1, 6] step 1"),
    ("exp(-distance / c) - exp(-distance / (3 * k))", "in [1, 6] step 1"),
]
BOUNDS = ["", ">= 0", "<= 0", "in [-1, 2]", "in [0.5, 3]", "in [-1e4, 1e4]", "in [-3, 3] step 1"]
RULES = [
    "c[1] + c[2] <= 3",
    "b[1] - 2 * b[2] == -1",
    "b[1] <= c[2] + 1",
    "base + b[2] >= 2",
    "c[1] == c[2]",
]


def random_text(rng):
    def pick(options):
        return options[rng.integers(len(options))]

    (kernel, grid), per = pick(KERNELS), "per trees.type"
    own_amplitude, second = rng.random() < 0.75, rng.random() < 0.3
    rule = pick(RULES) if own_amplitude and rng.random() < 0.4 else None
    return f"""{small.TABLES}
        estimate base {pick(["", "", ">= 2"])}; estimate b {per * own_amplitude} {pick(BOUNDS)};
        estimate c {per} {grid}; estimate k {pick(["", per])} in [0.5, 2] step 0.5;
        estimate g {per} {pick(BOUNDS[:5])};
        fit plots.value = base + sum(trees within 20:
            b * ({kernel}) {f"+ g * sqrt(distance) * ({kernel})" * second});
        {f"subject to {rule};" if rule else ""}"""


@pytest.mark.parametrize("seed", range(40))
def test_branching_equals_enumerating(seed):
    model = small.load(text := random_text(np.random.default_rng(seed)))
    branched, listed = (model.fit(options={"method": each}) for each in ("branch", "enumerate"))
    for fit in (branched, listed):
        # Where c = 3 k, the difference of two kernels is rounding noise of either sign.
        cancels = any("the parts of the term" in warning for warning in fit.warnings)
        assert fit.status == "optimal" or (cancels and "(3 * k)" in text)
    assert branched.objective == pytest.approx(listed.objective, rel=1e-7)
    assert (branched.bound or 0) <= listed.objective * (1 + 1e-10)
