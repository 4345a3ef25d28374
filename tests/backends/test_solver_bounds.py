"""Tangent cuts and derived bounds, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from support import small
from support.random_models import random_case

import spatialfit
from spatialfit import conformance
from spatialfit.backends import Answer, Backend, SolverBackend, selection, solver_search
from spatialfit.descent.linear_part import solve_at
from spatialfit.mip.big_m import NoBigM, derive_bounds
from spatialfit.monitor import Monitor

UNBOUNDED = small.TEXT.replace(" in [-10, 10]", "")


class LinearOnly(SolverBackend):
    """A plugin that knows only the first release's interface."""

    solves = frozenset({"absolute", "constraints"})

    def run(self, program, limits):
        assert not program.quadratic.any()
        rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
        box = Bounds(program.lower, program.upper)
        options = {"mip_rel_gap": limits.gap}
        result = milp(
            program.cost, integrality=program.binary, bounds=box, constraints=rows, options=options
        )
        return Answer("solved", result.x, result.mip_dual_bound)


class Given(Exception):
    """Carries the `Separable` out of a backend."""


class Peek(Backend):
    solves = frozenset()

    def takes(self, criterion):
        return True

    def solve(self, separable, settings):
        raise Given(separable)


def compiled(monkeypatch, text):
    """The `Separable` that a plugin's backend is given for a model."""
    monkeypatch.setattr(selection, "get_backend", lambda name: Peek())
    with pytest.raises(Given) as caught:
        small.fit(text, backend="peek")
    return caught.value.args[0]


@pytest.mark.parametrize("criterion", ["squares", "quantile", "tweedie"])
def test_a_plugin_for_linear_programs_gets_every_convex_criterion(monkeypatch, criterion):
    for module in (selection, conformance):
        monkeypatch.setattr(module, "get_backend", lambda name: LinearOnly())
    assert f"{criterion}/no-bounds" in conformance.cases("linear")
    conformance.check("linear", f"{criterion}/no-bounds")


def test_cuts_and_derived_bounds_reach_the_optimum_from_a_poor_start(monkeypatch):
    monkeypatch.setattr(solver_search, "good_start", lambda *_: None)
    monkeypatch.setattr(solver_search, "best_neighbour", lambda *_: None)
    solved = 0
    for case in map(random_case, range(30)):
        try:
            fit = case.fit(backend="highs")
        except spatialfit.BackendError as error:  # few points or identical columns limit nothing
            assert isinstance(error.__cause__, NoBigM)
            continue
        best = pytest.approx(case.optimum, rel=2e-6, abs=1e-12 * case.total)
        assert (fit.status, fit.objective) == ("optimal", best), case.text
        solved += 1
    assert solved >= 22


@pytest.mark.parametrize(
    ("fitted", "criterion"),
    [
        ("plots.value = ({})", "squares weighted by plots.weight"),
        ("plots.value = ({})", "quantile(0.9)"),
        ("plots.seeds = exp({})", "poisson"),
        ("plots.seeds + 1 = exp({})", "gamma"),
        ("(plots.seeds > 2) = logistic({})", "binomial"),
    ],
)
def test_no_fit_as_good_as_the_known_one_lies_beyond_a_derived_bound(
    monkeypatch, fitted, criterion
):
    right = "base + sum(trees within 20: b * exp(-distance / scale))"
    text = f"""{small.TABLES} estimate base; estimate b per trees.type;
        estimate scale per trees.type in {{2, 5, 9}};
        fit {fitted.format(right)}; minimize {criterion};"""
    separable = compiled(monkeypatch, text).keeping()
    points = [separable.values_at(i) for i in itertools.product(range(3), repeat=2)]
    fits = sorted((solve_at(separable, values) for values in points), key=lambda fit: fit[1])
    values, known = fits[4]
    bounds = derive_bounds(separable, values, known, Monitor()).bounds
    assert [separable.problem.parameters[p].name for p in bounds] == ["b[1]", "b[2]"]
    for p, (low, high) in bounds.items():
        good = [fitted_values[p] for fitted_values, objective in fits if objective <= known]
        assert low <= min(good) and max(good) <= high and high - low < 300 * np.abs(good).max()
        # The objective is convex in b, so a worse fit on the bound rules out all beyond it.
        for edge, point in itertools.product((low, high), points):
            assert solve_at(separable.pinned(p, edge), point)[1] > known


def test_an_amplitude_that_the_data_do_not_limit_is_refused():
    text = UNBOUNDED.replace("exp(-distance / scale)", "distance^(1 - scale)")
    text = text.replace("= base +", "= sum(trees within 20: base) +")
    with pytest.raises(spatialfit.BackendError, match=r"(?s)'b' \(<model>:6:1\).*derived.*LO, HI"):
        small.fit(text, backend="highs")


def test_a_solver_with_no_answer_ends_no_worse_than_a_local_search(monkeypatch):
    monkeypatch.setattr(LinearOnly, "run", lambda *_: Answer("stopped", limit="time"))
    monkeypatch.setattr(selection, "get_backend", lambda name: LinearOnly())
    text = small.TEXT.replace(" step 1", "")
    stopped = small.fit(text, backend="linear")
    assert stopped.status == "time_limit"
    assert stopped.objective <= small.optimum()
