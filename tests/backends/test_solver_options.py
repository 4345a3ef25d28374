"""No option of a solver may weaken a claim unnoticed, and what stops a solver is named."""

import json
import shutil
import subprocess
import sys
import tempfile

import pytest
from support import small

import spatialfit
from spatialfit.backends import Answer, selection, solver_search
from spatialfit.backends.adapters.highs import HighsBackend
from spatialfit.monitor import Monitor

BEST = pytest.approx(small.optimum("absolute"))


@pytest.fixture(autouse=True)
def no_local_search(monkeypatch):
    """It would find the optimum first, and hide whatever the solver gets wrong."""
    monkeypatch.setattr(solver_search, "good_start", lambda *_: None)
    monkeypatch.setattr(solver_search, "best_neighbour", lambda *_: None)


def fit(name, options, **settings):
    """Fit the small model with a backend, named as in "highs" or "pulp:GUROBI"."""
    backend, _, solver = name.partition(":")
    licensed = {"CPLEX_PY": "cplex", "GUROBI": "gurobi"}.get(solver, backend)
    if reason := selection.get_backend(licensed).unusable():
        pytest.skip(reason)
    options = options | ({"solver": solver} if solver else {})
    return small.fit(small.ABSOLUTE, backend=backend, options=options, **settings)


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("pulp:CPLEX_PY", {"gapRel": 0.9}, "gap"),
        ("pulp:GUROBI", {"gapRel": 0.9}, "gap"),
        ("pulp:SCIP_PY", {"gapRel": 0.9}, "gap"),
        ("pulp:SCIP_PY", {"maxNodes": 1}, "node"),
        ("pulp:HiGHS", {"gapAbs": 100}, "gap"),
        ("pulp:HiGHS", {"maxNodes": 1}, "node"),
        ("pulp", {"maxNodes": 0}, "node"),
        ("highs", {"mip_rel_gap": 0.9}, "gap"),
        ("highs", {"mip_max_nodes": 1}, "node"),
        ("highs", {"mip_max_improving_sols": 1}, "solution"),
        ("cplex", {"mip.tolerances.mipgap": 0.9}, "gap"),
        ("cplex", {"mip.limits.solutions": 1}, "solution"),
        ("gurobi", {"NodeLimit": 0}, "node"),
        ("gurobi", {"BestObjStop": 1e4}, "objective"),
        ("scip", {"limits/gap": 0.9}, "gap"),
        ("scip", {"limits/nodes": 1}, "node"),
    ],
)
def test_a_limit_is_named_and_proves_nothing(name, options, limit):
    stopped = fit(name, options)
    assert (stopped.status, stopped.to_dict()["stopped_by"]) == ("local", f"{limit} limit")
    assert stopped.diagnostics[0].code == "solver-stopped"
    assert f"stopped at its {limit} limit" in stopped.diagnostics[0].message


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("cplex", "mip.tolerances.relobjdifference", 0.9),
        ("cplex", "mip.tolerances.uppercutoff", 1),
        ("gurobi", "Cutoff", 1),
        ("highs", "objective_bound", 1),
        ("highs", "solve_relaxation", "true"),
        ("scip", "numerics/sumepsilon", 0.001),
        ("pulp:CPLEX_PY", "mip", False),
    ],
)
def test_an_option_that_could_falsify_the_bound_stays_out_of_the_proof(name, key, value):
    proven = fit(name, {key: value})
    assert (proven.status, proven.objective) == ("optimal", BEST)
    assert proven.diagnostics[0].code == "solver-option-not-trusted"
    assert f"--option {key}={value}" in proven.diagnostics[0].message


def test_a_solver_that_gives_no_bound_is_not_credited_with_one():
    proven = fit("pulp", {"gapRel": 0.9})
    assert (proven.status, proven.objective, proven.bound) == ("optimal", BEST, BEST)


def test_a_plugin_that_stops_with_time_left_has_not_met_the_time_limit(monkeypatch):
    monkeypatch.setattr(HighsBackend, "run", lambda *_: Answer("stopped"))
    stopped = fit("highs", {}, time_limit=1000)
    assert (stopped.status, stopped.diagnostics[0].code) == ("local", "solver-stopped")
    assert "without saying why" in stopped.diagnostics[0].message


def test_threads_of_highs_may_change_between_fits():
    assert [fit("highs", {"threads": count}).objective for count in (1, 2)] == [BEST, BEST]


def test_cbc_under_a_temporary_folder_with_a_space(tmp_path, monkeypatch):
    (folder := tmp_path / "my files").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    assert fit("pulp", {}).objective == BEST


def test_pulp_takes_highs_where_there_is_no_cbc(monkeypatch):
    import pulp

    monkeypatch.setattr(pulp.COIN_CMD, "executable", staticmethod(lambda command: None))
    assert fit("pulp", {"mip_detect_symmetry": False}).objective == BEST
    with pytest.raises(spatialfit.UsageError, match="HiGHS does not accept --option no_such=1"):
        fit("pulp", {"no_such": 1})


@pytest.mark.skipif(not shutil.which("glpsol"), reason="glpsol is not installed")
def test_glpk_gets_a_whole_time_limit():
    assert fit("pulp:GLPK_CMD", {}, time_limit=60.5).objective == BEST


def test_gurobi_through_pulp_leaves_the_json_clean(project):
    if reason := selection.get_backend("gurobi").unusable():
        pytest.skip(reason)
    words = ["fit", "model.sfit", "--backend", "pulp", "--option", "solver=GUROBI", "--json"]
    done = subprocess.run([sys.executable, "-m", "spatialfit", *words], capture_output=True)
    assert json.loads(done.stdout)["objective"] == pytest.approx(small.optimum())


@pytest.mark.parametrize("name", ["cplex", "gurobi", "highs", "scip"])
def test_progress_shows_the_gap_closing(monkeypatch, name):
    notes = []
    monkeypatch.setattr(Monitor, "report", lambda *_, note="", **__: notes.append(note))
    fit(name, {})
    gaps = [float(note.split("gap ")[1].rstrip("%")) for note in notes if "gap " in note]
    assert gaps[0] == 100 > gaps[-1]
