import numpy as np
import pytest
from scipy.integrate import quad
from support import small

import spatialfit
from spatialfit.authoring.catalogue import forms

# Each form's call, and its estimates' true values and bounds.
RECOVERY = {
    "power": ("distance, c", {"c": (-0.73, -3, 0)}),
    "shifted_power": ("distance, s, c", {"s": (3.3, 0.5, 20), "c": (-1.7, -4, -0.2)}),
    "exponential": ("distance, s", {"s": (4.4, 0.1, 100)}),
    "gaussian": ("distance, s", {"s": (6.1, 0, 30)}),
    "exponential_power": ("distance, s, k", {"s": (7.2, 1, 30), "k": (1.4, 0.3, 4)}),
    "linear_taper": ("distance, r", {"r": (13.7, 2, 20)}),
    "uniform": ("distance, r", {"r": (11.3, 2, 20)}),
    "dispersal_2dt": ("distance, u, p", {"u": (41.0, 1, 500), "p": (1.6, 0.3, 5)}),
    "dispersal_lognormal": ("distance, m, s", {"m": (8.2, 1, 30), "s": (0.6, 0.1, 2)}),
    "hegyi": ("distance, trees.diameter, plots.weight", {}),
    "crowding_index": ("distance, trees.diameter, u, v", {"u": (1.3, 0, 3), "v": (0.8, 0, 3)}),
    "logistic": ("(m - distance) / s", {"m": (9.0, 1, 20), "s": (2.1, 0.5, 6)}),
}


@pytest.mark.parametrize("form", [form["name"] for form in forms()])
def test_form_recovers_its_own_parameters(form):
    arguments, estimates = RECOVERY[form]
    declared = "".join(f"estimate {k} in [{lo}, {hi}];" for k, (_, lo, hi) in estimates.items())
    model = small.load(
        f"{small.TABLES} estimate b; {declared}"
        f"fit plots.value = sum(trees within 20: b * {form}({arguments}));"
    )
    truth = {"b": 2.5} | {name: value for name, (value, _, _) in estimates.items()}
    fit = model.fit(model.simulate(truth))
    # Every radius between two neighbouring distances draws the same pairs.
    assert fit.estimates == pytest.approx(truth, rel=5e-3 if form == "uniform" else 1e-6)
    assert fit.objective < 1e-15


@pytest.mark.parametrize("call", ["dispersal_2dt(p.d, 30, 2)", "dispersal_lognormal(p.d, 5, 0.5)"])
def test_dispersal_kernels_are_densities_over_the_plane(call):
    model = spatialfit.loads(f"points p; fit p.y = {call};")

    def ring(d):
        return 2 * np.pi * d * model.fit(p={"d": [d], "y": [0]}).fitted.fitted[0]

    assert quad(ring, 0, np.inf, epsrel=1e-4)[0] == pytest.approx(1, rel=1e-4)


def test_forms_command_shows_formulas():
    assert "exponential(d, scale) = exp(-d / scale)\n    Exponential" in small.run("forms").stdout
