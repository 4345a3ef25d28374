"""Every solver's backend against enumeration, and against solvers that err."""

from dataclasses import replace

import numpy as np
import pytest
from support import small
from support.hard_programs import hard_for
from support.random_models import random_case

import spatialfit
from spatialfit import conformance
from spatialfit.backends import Answer, SolverBackend, selection
from spatialfit.backends.adapters.highs import HighsBackend
from spatialfit.backends.builtin import BuiltinBackend


def skip_unless_usable(name):
    if reason := selection.get_backend(name).unusable():
        pytest.skip(reason)


SOLVERS = ["cplex", "gurobi", "highs", "pulp", "scip"]


def conformance_runs():
    """The solvers share one search, so they take turns at all but the first case of a criterion."""
    for name in selection.backend_names():
        for turn, case in enumerate(conformance.cases(name)):
            if name not in SOLVERS or SOLVERS[turn % 5] == name or case.endswith("/either-sign"):
                is_solver = isinstance(selection.get_backend(name), SolverBackend)
                yield name, case, ("compact", "glover")[turn % 2] if is_solver else None


@pytest.mark.parametrize(("name", "case", "formulation"), list(conformance_runs()))
def test_conformance(name, case, formulation):
    skip_unless_usable(name)
    options = {"starts": 8} if name == "local" and "constrained" not in case else {}
    conformance.check(name, case, formulation=formulation, options=options)


def test_conformance_catches_a_wrong_backend(monkeypatch):
    honest = BuiltinBackend.solve

    def corner_only(self, separable, settings):
        grids = {p: grid[:1] for p, grid in separable.grids.items()}
        return honest(self, replace(separable, grids=grids), settings)

    monkeypatch.setattr(BuiltinBackend, "solve", corner_only)
    assert "FAIL  squares/either-sign" in small.run("backends", "--test", "builtin", code=1).stdout


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize(("name", "criterion"), [("cplex", "squares"), ("highs", "absolute")])
def test_random_models_equal_enumeration(name, criterion, seed):
    skip_unless_usable(name)
    case = random_case(seed, criterion, finite=True)
    fit = case.fit(backend=name, formulation=("glover", "compact")[seed % 2])
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(case.optimum, rel=2e-6, abs=1e-12 * case.total)


@pytest.mark.parametrize(
    ("name", "case"),
    [("pulp", case) for case in hard_for("cbc")] + [("cplex", case) for case in hard_for("cplex")],
)
def test_programs_on_which_solvers_err(name, case):
    fit = case.fit(backend=name, time_limit=60)
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(case.optimum, rel=2e-6))


def test_a_big_m_leak_is_found_and_solved_away(monkeypatch):
    monkeypatch.setattr(HighsBackend, "harmless", lambda *_: True)
    wide = small.ABSOLUTE.replace("[-10, 10]", "[-500, 500]")
    fit = small.fit(wide, backend="highs", options={"mip_feasibility_tolerance": 0.01})
    assert fit.to_dict()["solves"] > 1
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(small.optimum("absolute")))


def test_a_solver_that_claims_too_much_is_not_believed(monkeypatch):
    def first_point(self, program, limits):
        x = np.zeros(len(program.names))
        x[[w[0] for w in program.selectors]] = 1
        return Answer("solved", x, 1e9)

    monkeypatch.setattr(HighsBackend, "run", first_point)
    fit = small.fit(small.ABSOLUTE, backend="highs")
    assert (fit.status, fit.bound) == ("local", None)
    assert "not proven" in fit.warnings[0]


def test_split_lets_the_free_cplex_finish_model_2():
    skip_unless_usable("cplex")
    model = spatialfit.load(small.ROOT / "examples" / "model2" / "model.sfit")
    with pytest.raises(spatialfit.BackendError, match=r"(?s)size limit.*--split \d") as caught:
        model.fit(backend="cplex")
    parts = int(str(caught.value).split("--split ")[1].split(",")[0])
    fit = model.fit(backend="cplex", split=parts)
    assert (fit.status, fit.objective) == (
        "optimal",
        pytest.approx(model.fit().objective, rel=1e-6),
    )


def test_the_free_gurobi_takes_as_cuts_what_it_refuses_as_squares():
    skip_unless_usable("gurobi")
    text = small.TEXT.replace("step 1", "step 0.18")
    fit = small.fit(text, backend="gurobi")
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(small.fit(text).objective))


@pytest.mark.parametrize("name", SOLVERS)
def test_time_limit_gap_and_options(name):
    skip_unless_usable(name)
    best = small.optimum("absolute")
    hurried = small.fit(small.ABSOLUTE, backend=name, time_limit=0)
    assert hurried.status in ("time_limit", "optimal")
    assert hurried.bound <= best * (1 + 1e-6) <= hurried.objective * (1 + 2e-6)
    option = {"cplex": "threads", "gurobi": "Threads", "highs": "random_seed", "pulp": "maxNodes"}
    options = {option.get(name, "limits/nodes"): 1 if name in ("cplex", "gurobi") else 100_000}
    loose = small.fit(small.ABSOLUTE, backend=name, gap=0.2, options=options)
    assert (loose.status, loose.to_dict()["gap"]) == ("optimal", 0.2)
    assert loose.objective * 0.8 <= loose.bound <= best * (1 + 1e-6)
    with pytest.raises(spatialfit.UsageError, match="no_such=1"):
        small.fit(small.ABSOLUTE, backend=name, options={"no_such": 1})


def test_pulp_drives_another_solver():
    fit = small.fit(small.ABSOLUTE, backend="pulp", options={"solver": "HiGHS"})
    assert fit.objective == pytest.approx(small.optimum("absolute"))
    with pytest.raises(spatialfit.BackendError, match="It can run"):
        small.fit(small.ABSOLUTE, backend="pulp", options={"solver": "abacus"})


@pytest.mark.parametrize(
    ("text", "backend", "words"),
    [
        (small.TEXT.replace(".value", ".seeds + 1") + "minimize gamma;", "highs", r"convex.*exp"),
        (small.TEXT, "cplx", "Did you mean 'cplex'"),
        (small.TEXT + "subject to b[1] >= 11;", "scip", "infeasible"),
    ],
)
def test_refusals_give_the_next_step(text, backend, words):
    with pytest.raises(spatialfit.SpatialfitError, match=words):
        small.fit(text, backend=backend)


def test_backends_command():
    listed = {entry["name"]: entry for entry in small.run_json("backends")}
    assert listed.keys() >= {"ampl", "builtin", "cplex", "gurobi", "highs", "pulp", "scip"}
    assert {"absolute", "constraints"} <= set(listed["highs"]["solves"])
    assert listed["builtin"]["usable"]
    assert listed["glm"]["solves"] == ["poisson", "binomial", "constraints"]
    convex = ["squares", "absolute", "quantile", "poisson", "binomial", "gamma", "tweedie"]
    assert listed["builtin"]["solves"] == listed["local"]["solves"] == [*convex, "constraints"]
