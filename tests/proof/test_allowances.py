"""Each allowance for rounding is needed: without it, the checker states something false.

Each problem returns whether the statement holds against an exact answer, in fractions or in
60 decimal digits. It must as things are, and must not once that one allowance is 0. An offset
that cancels most of a term makes the term's rounding large beside the objective.
"""

import re
from decimal import Decimal, localcontext
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from support.certificates import bound_at, proof_of, tangents

from spatialfit.proof import tolerances
from spatialfit.proof.cancellation import _smallest_singular_value


def a_long_sum_that_always_rounds_up():
    """Each block of the slope's sum adds just over half a last digit, and gains a whole one."""
    total = np.zeros(384**2)
    total[::384], total[0] = 2.0**-26, 1
    x = np.where(total < 1, (0.5 + 2.0**-10) * total, 1)
    text = "estimate b in [1, 2]; estimate c in [1, 2]; fit p.v = p.o + b * p.x + c * p.z;"
    proof = proof_of(text, p={"o": -63 / 64 * total, "x": x, "z": total - x, "v": 0 * x})
    return bound_at(proof, tangents(proof, total / 64)) <= (1 + Fraction(383, 2**52)) / 64**2


def an_exponent_that_is_rounded():
    """The last digit of 0.3 * 290 is worth 64 of the kernel's."""
    text, holds = "estimate b in [0, 1]; estimate c in {0.3}; fit p.v = b * p.o + exp(c * p.t);", []
    for t in 290 + np.arange(12) / 7:
        offset = -0.99 * np.exp(0.3 * t)
        proof = proof_of(text, p={"o": [offset], "t": [t], "v": [0.0]})
        found = bound_at(proof, tangents(proof, [offset + np.exp(0.3 * t)]))
        holds.append(Decimal(found) <= _squared_residual(offset, 0.3, t))
    return all(holds)


def columns_that_come_from_an_interpolant():
    """The errors of the values at the nodes add up between them."""
    text = """estimate b in [1, 2]; estimate c in [1, 1.0002] step 0.000005;
        fit p.v = p.o + b * exp(c * p.t);"""
    holds = []
    for t in 280 + np.arange(4) / 7:
        proof = proof_of(text, p={"o": [offset := -0.99 * np.exp(t)], "t": [t], "v": [0.0]})
        rest, (grid,) = proof.whole, proof.separable.grids.values()
        for index, c in enumerate(grid[:-1]):
            box, rest = proof.split(rest, 0, index)
            found = proof.check(box, tangents(proof, [offset + np.exp(c * t)])).bound
            holds.append(Decimal(found) <= _squared_residual(offset, c, t))
    return all(holds)


def _squared_residual(offset, c, t):
    return (Decimal(offset) + (Decimal(c) * Decimal(t)).exp()) ** 2


def a_deviance_whose_terms_cancel():
    """A share just above a half, fitted by a half: the loss is 1e-12 of its terms."""
    holds = []
    for y in 0.5 + 1e-6 * np.arange(1, 9):
        text = "estimate a in [-1, 0]; fit p.v = logistic(a); minimize binomial weighted by p.n;"
        proof = proof_of(text, p={"v": [y], "n": [1e6]})
        exact = 2_000_000 * sum(x * (2 * x).ln() for x in (Decimal(y), 1 - Decimal(y)))
        holds.append(Decimal(bound_at(proof, tangents(proof, [0.0]))) <= exact)
    return all(holds)


def a_tangent_from_far_away():
    """The loss at a mean of 1e50 is known to 1e36, and its tangent cancels all the rest."""
    text, y = "estimate b in [0.5, 2]; fit p.v = b * p.x; minimize poisson;", [0.3, 0.7, 0.2]
    proof = proof_of(text, p={"x": np.ones(3), "v": y})
    exact = 2 * sum(x * (2 * x).ln() - x + Decimal("0.5") for x in map(Decimal, y))
    certificates = (tangents(proof, np.full(3, far)) for far in np.logspace(0, 140, 100))
    return all(Decimal(bound_at(proof, each)) <= exact for each in certificates)


def a_kernel_that_is_rounded_to_zero():
    """b = exp(900) fits perfectly. Its lower bound keeps the kernel from being rescaled."""
    text = "estimate b >= 1; estimate c in {0.3}; fit p.v = b * exp(-c * p.t);"
    proof = proof_of(text, p={"t": [3000.0, 3000.0], "v": [1.0, 1.0]})
    return bound_at(proof, tangents(proof, [0.0, 0.0])) <= 0


def columns_that_are_exactly_dependent():
    """Their smallest singular value is 0, where a decomposition gives about 1e-17."""
    columns = np.random.default_rng(0).integers(-9, 10, (8, 3, 20)) / 128
    columns[:, 2] = columns[:, 0] + columns[:, 1]
    return (_smallest_singular_value(columns, np.zeros((8, 3), dtype=bool)) <= 0).all()


PROBLEMS = {
    "ARITHMETIC": a_long_sum_that_always_rounds_up,
    "COLUMN": an_exponent_that_is_rounded,
    "POLYNOMIAL": columns_that_come_from_an_interpolant,
    "LOSS": a_deviance_whose_terms_cancel,
    "LARGE_LOSS": a_tangent_from_far_away,
    "UNDERFLOW": a_kernel_that_is_rounded_to_zero,
    "SINGULAR_VALUE": columns_that_are_exactly_dependent,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_statement_holds_with_the_allowance_and_fails_without(name, monkeypatch):
    with localcontext() as context:
        context.prec = 60
        assert PROBLEMS[name]()
        monkeypatch.setattr(tolerances, name, 0.0)
        assert not PROBLEMS[name]()


def test_every_allowance_has_such_a_problem():
    table = Path(tolerances.__file__).read_text(encoding="utf-8")
    allowances = table.split("# The allowances.")[1].split("# What the checker gives up")[0]
    assert set(re.findall(r"(?m)^(\w+) = ", allowances)) == set(PROBLEMS)
