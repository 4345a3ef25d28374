import math
from pathlib import Path

import pytest

import spatialfit
from spatialfit.language.analysis import analyse
from spatialfit.language.printing import show
from spatialfit.language.sources import make_source

ROW = {"y": [0.0], "n": [3.0], "kind": ["oak"], "code": ["007"], "gap": [None], "DBH (cm)": [8.0]}
ROW |= {"in": [2.0], "sum": [5.0]}


def model_text(expression, before=""):
    return f"points p; {before} fit p.y = {expression};"


def analysed(text, overrides=None):
    return analyse(make_source("model", text), Path(), overrides)


def value(expression, before=""):
    return spatialfit.loads(model_text(expression, before)).fit(p=ROW).fitted.fitted[0]


VALUES = {
    "-p.n^2": -9,
    "2^p.n^2": 512,
    "2^-p.n": 0.125,
    "10 - p.n - 2": 5,
    "10 - (p.n - 2)": 9,
    "12 / p.n / 2": 2,
    "12 / (p.n * 2)": 2,
    "1 + 2 * p.n": 7,
    "1.5e1 + .5": 15.5,
    "(p.n > 2) + (p.n <= 2) * 10": 1,
    "not p.n > 5 and p.n != 4 or 0": 1,
    "if p.n < 2 then 1 else if p.n < 4 then 2 else 3": 2,
    "if missing(p.gap) then 4 else p.gap": 4,
    "if p.n > 0 then 1 else log(-1)": 1,
    "min(p.n, 5, 4) + max(1, p.n) + abs(-p.n)": 9,
    "exp(log(p.n)) + log10(100) + sqrt(p.n^2)": 8,
    "sin(pi / 2) + cos(p.n * pi)": 0,
    'p.kind == "oak"': 1,
    "p.n == \"3\" and p.n == 3.0 and p.code == '007' and p.code != 7": 1,
    'p."DBH (cm)" + p.in + p.sum + p.N': 18,
    "−2 × p.n + (p.kind == “oak”)": -5,
    "gaussian(p.n, 3)": math.exp(-0.5),
}


@pytest.mark.parametrize("expression", VALUES)
def test_value(expression):
    assert value(expression) == pytest.approx(VALUES[expression], abs=1e-12)


@pytest.mark.parametrize("expression", [text for text in VALUES if "log(-1)" not in text])
def test_printed_expression_reads_back_the_same(expression):
    printed = show(analysed(model_text(expression)).prediction)
    assert value(printed) == value(expression)


@pytest.mark.parametrize(
    ("before", "expression", "expected"),
    [
        ("let b = a + 1; let a = p.n;", "2 * b", 8),
        ("form twice(x) = 2 * x; form f(x, k) = twice(x) + k;", "f(p.n + 1, 1)", 9),
        ("const x = 100; form f(x) = x + 1;", "f(p.n)", 4),
        ("form gaussian(a, b) = 42;", "gaussian(1, 2)", 42),
        ("const pi = 3;", "pi + dispersal_2dt(0, 1, 1)", 3 + 1 / math.pi),
        ('const k per p.kind = {"oak": 2, pine: 3};', "k * 10 + k[pine]", 23),
        ("const k per p.n = {1: 2, else: 7};", "k", 7),
        ("const step = 2; const points = 2 * step; let within = 1;", "step + points + within", 7),
    ],
)
def test_definitions(before, expression, expected):
    assert value(expression, before) == pytest.approx(expected)


def test_a_long_sum_of_terms_is_not_nesting():
    assert value(" + ".join(["p.n"] * 2000)) == 6000


@pytest.mark.parametrize(
    ("declaration", "grid"),
    [
        ("in [0.1, 0.4] step 0.1", [0.1, 0.2, 0.3, 0.4]),
        ("in [0, 1] step 0.4", [0, 0.4, 0.8, 1]),
        ("in [2, 2] step 1", [2]),
        ("in {3, -1, 3}", [-1, 3]),
        (">= -0.2 <= 0 step 0.1", [-0.2, -0.1, 0]),
    ],
)
def test_grids_are_decimal_and_end_at_the_bound(declaration, grid):
    assert analysed(model_text("a", f"estimate a {declaration};")).estimates["a"].grid() == grid


def test_overrides_change_constants_and_grids():
    text = """points p; const k = 1; const name = "a"; const r per p.n = {3: 1};
        estimate c in [0, 1] step 0.5; fit p.y = k + r + (p.code == name) + c;"""
    changes = {"k": 10, "name": "007", "r.3": 100, "c.min": 2, "c.max": 3, "c.step": 0.25}
    loaded = spatialfit.loads(text, set=changes)
    overrides = {name: str(value) for name, value in changes.items()}
    assert analysed(text, overrides).estimates["c"].grid() == [2, 2.25, 2.5, 2.75, 3]
    assert loaded.fit(p=ROW).fitted.fitted[0] == 113
    for wrong, word in (({"kk": 1}, "'k'"), ({"c": 1}, "c.step"), ({"k": "nan"}, "finite")):
        with pytest.raises(spatialfit.UsageError, match=word):
            spatialfit.loads(text, set=wrong)


def test_an_unused_estimate_is_warned_of():
    fit = spatialfit.loads(model_text("p.n", "estimate spare;")).fit(p=ROW)
    assert fit.diagnostics[0].code == "unused-estimate"
    assert "'spare'" in fit.diagnostics[0].message
