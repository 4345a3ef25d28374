"""No bound may pass a real fit. PROOF_SEEDS=0:300 runs more seeds than the usual few."""

import os
from types import SimpleNamespace

import pytest
from support import small
from support.any_criterion import CRITERIA, random_case

from spatialfit.compiler.separable import separate
from spatialfit.descent.linear_part import solve_at
from spatialfit.monitor import Monitor
from spatialfit.proof.ledger import Proof
from spatialfit.proof.tolerances import RANGE_GAP
from spatialfit.search.ranges import search_range

SEEDS = range(*map(int, os.environ.get("PROOF_SEEDS", "0:5").split(":")))
EFFORT = 0.1  # an unfinished proof's bound must hold too
PROVABLE = dict(zip(CRITERIA, [3, 3, 0, 2, 3, 1, 1, 4]))  # a seed whose proof is quick


def assert_proven(fit, best, rounding=0.0):
    """The bound lies just below the best real fit: it is neither false nor idle."""
    assert (
        min(best, fit.objective) * (1 - RANGE_GAP) - 2 * rounding <= fit.bound <= best * (1 + 1e-9)
    )
    assert fit.proven


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_grid_equals_enumeration(criterion, seed):
    case = random_case(seed, criterion, continuous=False)
    best = case.oracle() + case.rounding()
    for method in ("branch", "enumerate"):
        fit = case.fit(options={"method": method})
        assert (fit.status, fit.proven) == ("optimal", "grid")
        assert fit.objective == pytest.approx(case.at(fit.estimates), rel=1e-7, abs=case.rounding())
        assert fit.objective <= best * (1 + 1e-7)
        assert_proven(fit, best, case.rounding())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_no_bound_on_a_range_passes_a_scan(criterion, seed, record_property):
    case = random_case(seed, criterion, continuous=True)
    fit = case.fit(options={"effort": EFFORT})
    assert fit.objective == pytest.approx(case.at(fit.estimates), rel=1e-7, abs=case.rounding())
    best = min(case.oracle(), fit.objective) + case.rounding()
    assert fit.status == "refined"
    assert fit.bound <= best * (1 + 1e-9)
    assert not fit.proven or fit.objective <= best * (1 + RANGE_GAP)
    record_property("proven", fit.proven)

    # From the grid's corner, the search has only its own bounds to lead it to the optimum.
    separable = separate(case.problem())
    corner = solve_at(separable, separable.values_at([-1] * len(separable.grids)))
    proof = Proof(separable, over_range=True)
    search_range(proof, corner[0], EFFORT, RANGE_GAP, Monitor())
    assert proof.lower_bound <= best * (1 + 1e-9)


@pytest.mark.parametrize(("criterion", "seed"), PROVABLE.items())
def test_each_criterion_has_a_range_that_is_proven(criterion, seed):
    case = random_case(seed, criterion, continuous=True)
    fit = case.fit()
    assert_proven(fit, case.at(fit.estimates) + case.rounding(), case.rounding())
    assert fit.proven == "range"


@pytest.mark.parametrize("step", [" step 1", ""])
def test_these_checks_reject_a_prover_that_always_answers_zero(step, monkeypatch):
    text = small.TEXT.replace(" step 1", step)
    honest = small.fit(text)
    assert_proven(honest, honest.objective)
    monkeypatch.setattr(Proof, "lower_bound", 0.0)
    idle = small.fit(text)
    assert (idle.proven, idle.bound or 0) == (None, 0)
    with pytest.raises(AssertionError):
        assert_proven(
            SimpleNamespace(proven="range", bound=0, objective=idle.objective), idle.objective
        )
