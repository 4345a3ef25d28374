"""Enclosures must hold whatever is sampled, however densely."""

import numpy as np
import pytest
from scipy import special
from support import small
from support.certificates import proof_of

from spatialfit.api.model import problem_of
from spatialfit.compiler.separable import separate
from spatialfit.compiler.thresholds import jumps
from spatialfit.language import discs, intervals, rectangles
from spatialfit.language.operations import EXPREL, function
from spatialfit.numerics import chebyshev
from spatialfit.numerics.polynomial_maximum import maximise
from spatialfit.proof.patches import Patcher

COMPLEX = {
    "exp": np.exp, "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos,
    "tan": np.tan, "tanh": np.tanh, "atan": np.arctan, "erf": special.erf, "erfc": special.erfc,
    "lgamma": special.loggamma, "neg": np.negative,
    "+": np.add, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
REAL = [
    *COMPLEX,
    EXPREL,
    "abs",
    "not",
    "min",
    "max",
    "atan2",
    "<",
    "<=",
    ">",
    ">=",
    "==",
    "!=",
    "and",
    "or",
]


@pytest.mark.parametrize("name", REAL)
def test_an_interval_holds_every_value(name):
    rng, count = np.random.default_rng(0), function(name).fewest
    # Whole numbers put zeros, ties and whole exponents at the ends.
    ends = rng.normal(0, 3, (count, 2, 4000))
    ends = np.sort(np.where(rng.random(ends.shape) < 0.5, ends.round(), ends), axis=1)
    ends[:, 1] = np.where(rng.random((count, 4000)) < 0.3, ends[:, 0], ends[:, 1])
    low, high = intervals.apply(name, [tuple(pair) for pair in ends])
    assert (np.isfinite(low) & np.isfinite(high)).mean() > 0.2
    for share in rng.choice(np.r_[0, 0, 1, 1, rng.random(6)], (40, count, 4000)):
        inside = (ends[:, 0] + share * (ends[:, 1] - ends[:, 0])).clip(ends[:, 0], ends[:, 1])
        with np.errstate(all="ignore"):
            value = function(name).apply(*inside)
            missed = np.maximum(low - value, value - high) > 1e-12 * (1 + np.abs(value))
        assert not (missed & np.isfinite(value)).any()


@pytest.mark.parametrize(
    ("name", "power"), [(name, None) for name in COMPLEX] + [("^", x) for x in (2, 3, -2, 0)]
)
def test_a_disc_holds_every_complex_value(name, power):
    rng = np.random.default_rng(0)
    args = [
        (rng.normal(1, 2, 3000), rng.exponential(0.5, 3000)) for _ in range(function(name).fewest)
    ]
    if power is not None:
        args[1] = (np.float64(power), 0.0)
    with np.errstate(all="ignore"):
        centre, radius = discs.apply(name, args)
        known = np.isfinite(centre + radius)
        assert known.mean() > 0.3
        for _ in range(60):
            value = COMPLEX[name](*(c + r * np.exp(2j * np.pi * rng.random(3000)) for c, r in args))
            assert (np.abs(value - centre) <= radius + 1e-12 * (1 + np.abs(value)))[known].all()


def test_a_rectangle_holds_every_value_of_the_relative_exponential():
    rng = np.random.default_rng(0)
    (low, high), height = np.sort(rng.normal(0, 4, (2, 3000)), axis=0), rng.exponential(size=3000)
    least, most, highest = rectangles.apply(EXPREL, [(low, high, height)])
    for _ in range(60):
        z = rng.uniform(low, high) + 1j * height * rng.choice([rng.random(), 1])
        value = np.expm1(z) / z
        assert ((least <= value.real) & (value.real <= most) & (abs(value.imag) <= highest)).all()


@pytest.mark.parametrize(
    "model",
    [
        "sum(trees within 20: exp(-distance / s))",
        "sum(trees within 20: (trees.diameter / 30)^t / distance^(s / 4))",
        "sum(trees within 20: exponential_power(distance, s, t))",
        "sum(trees within 20: dispersal_2dt(distance, s, t))",
        "sum(trees within 20: dispersal_lognormal(distance, s, t))",
        "sum(trees within 20: gaussian(distance - s, 0.05))",
        "sum(trees within 20: cos(distance * s) * logistic(t - distance / 5))",
        "sum(trees within 20: linear_taper(distance, 2 * s) + abs(distance - s))",
        "sum(trees within 2 * s: distance^-t)",
        "sum(trees within 2 * s: (trees.diameter - 30) * exp(-t * distance / 9))",
        "sum(trees within 20: if distance > s then t else min(s, 3) / distance)",
        "mean(trees within 30: trees.diameter weighted by gaussian(distance, 3 * s))",
        "log(1 + sum(trees within 20: erfc(distance / s)))^t",
        "atan2(plots.x - 10 * s, plots.y) + lgamma(s + plots.weight)",
    ],
)
def test_a_patch_is_within_its_error(model):
    text = (
        f"estimate b; estimate s in [1, 9]; estimate t in [0.5, 2]; fit plots.value = b * {model};"
    )
    separable, rng = (
        separate(problem_of(small.load(small.TABLES + text), {})),
        np.random.default_rng(0),
    )
    parameters = separable.problem.parameters
    for term in separable.terms:
        axes, tightest, gated = list(term.axes), np.inf, 0
        patcher = Patcher(
            separable.problem, term, (20,) if len(axes) == 1 else (8, 8), 4 * (len(axes) > 1)
        )
        for width in (1, 0.3, 0.1, 0.01, 1e-4):
            whole = (parameters.upper - parameters.lower)[axes]
            low = parameters.lower[axes] + rng.random(len(axes)) * whole * (1 - width)
            patch = patcher.patch(low, low + width * whole)
            x = [np.r_[-1, 1, rng.uniform(-1, 1, 60 // len(axes) ** 2)] for _ in axes]
            grids = {p: a + (t + 1) / 2 * width * w for p, a, w, t in zip(axes, low, whole, x)}
            exact = separable.columns(term, grids)[term.touched].reshape(len(term.touched), -1)
            bases = list(map(chebyshev.basis, x, patcher.counts))
            found = chebyshev.transformed(np.moveaxis(patch.coefficients, -1, 0), bases)
            rounding = 1e-11 * np.abs(exact).max()  # of the parameters' own last digits
            assert (patch.error + rounding >= np.abs(found.reshape(exact.shape) - exact).T).all()
            if gate_error := patch.gate_error:
                closer = chebyshev.transformed(np.moveaxis(gate_error.coefficients, -1, 0), bases)
                beyond = (
                    np.abs(found.reshape(exact.shape) - exact) - closer.reshape(exact.shape)
                ).T
                assert (gate_error.error + rounding >= beyond).all()
                gated += 1
            assert ((patch.least - rounding <= exact.T) & (patch.most + rounding >= exact.T)).all()
            tightest = min(tightest, np.median(patch.error) / np.abs(exact).max())
        assert tightest < 1e-3
        assert gated or "within 2 * s" not in model


@pytest.mark.parametrize("shape", [(20,), (9, 12), (5, 1, 6)])
def test_maxima_lie_between_the_highest_sample_and_their_level(shape):
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(12, *shape)) * 0.6 ** np.indices(shape).sum(axis=0)
    x = np.linspace(-1, 1, 4001 if len(shape) == 1 else 301)
    bases = [chebyshev.basis(x if n > 1 else x[:1], n) for n in shape]
    highest = chebyshev.transformed(coefficients, bases).reshape(12, -1).max(axis=1)
    above, below = (maximise(coefficients, highest + side) for side in (1e-2, -1e-2))
    assert ((highest <= above.upper_bound) & (above.upper_bound <= highest + 1e-2)).all()
    assert ((highest <= below.upper_bound + 1e-12) & (below.best_value > highest - 1e-2)).all()


@pytest.mark.parametrize(
    "model",
    [
        "sum(trees within r: 1)",
        "sum(trees within r * trees.diameter / 30: 1)",
        "sum(trees within 12 where trees.diameter > 5 * r: 1)",
        "sum(trees within 12: (distance < r) + 10 * (distance > r / 2))",
        "(plots.weight <= r) + 10 * (plots.weight >= r)",
    ],
)
def test_thresholds_give_every_column_that_a_scan_finds(model):
    text = f"estimate b; estimate r in [1, 6]; fit plots.value = b * ({model});"
    problem = problem_of(small.load(small.TABLES + text), {})
    found = jumps(problem, 1)

    def columns(radii):
        return {problem.predict(np.array([1, r])).tobytes() for r in radii}

    assert found.only
    assert columns(found.values(1, 6)) >= columns(np.linspace(1, 6, 501))


def test_a_patch_allows_for_the_rounding_of_its_nodes():
    """A northing keeps nine digits after the point, and so does a node."""
    y, x = 5.2e6 + np.linspace(-1, 1, 9), np.linspace(-1, 1, 65)
    text = "estimate b; estimate m in [5199990, 5200010]; fit p.v = b * gaussian(p.y - m, 0.5);"
    separable = proof_of(text, p={"y": y, "v": 0 * y}).separable
    (term,), ends = separable.terms, 5.2e6 + np.array([[-0.125], [0.125]])
    patch = Patcher(separable.problem, term, (20,)).patch(*ends)
    exact = np.exp(-2 * (y - 5.2e6 - x[:, None] / 8) ** 2)
    assert (np.abs(chebyshev.basis(x, 20) @ patch.coefficients - exact) <= patch.error).all()
    assert patch.error.max() < 1e-6
