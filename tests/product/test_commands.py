import io
import json
import shlex
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import small

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.authoring.projects import templates
from spatialfit.report.summary import status_in_words

TRUE = ("--value", "base=2", "--value", "b=3", "--value", "b.2=-1", "--value", "scale=4")


def test_fit_prints_a_summary_and_warns_on_stderr(project):
    result = small.run("fit", "model.sfit", "--set", "scale.max=5")
    for words in ("optimal: Proven best fit", "Objective", "R²", "RMSE", "at upper bound"):
        assert words in result.stdout
    assert "warning: scale[1] is at its upper bound, 5" in result.stderr


def test_json_has_the_documented_keys(project):
    result = small.run_json("fit", "model.sfit")
    best = pytest.approx(small.optimum())
    expected = {
        "format": 1,
        "status": "optimal",
        "backend": "builtin",
        "objective": best,
        "bound": best,
        "points": 60,
    }
    assert {key: result[key] for key in expected} == expected
    assert result["estimates"] == small.fit().estimates


def test_each_warning_has_a_diagnostic(project):
    document = small.run_json("fit", "model.sfit", "--set", "scale.max=5")
    fit = small.fit(set={"scale.max": 5})
    assert fit.diagnostics
    assert [spatialfit.Diagnostic(**entry) for entry in document["diagnostics"]] == fit.diagnostics
    assert document["warnings"] == fit.warnings == list(map(str, fit.diagnostics))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit none.sfit", "cannot read none.sfit"),
        ("fit model.sfit --data tree=trees.csv", "Did you mean 'trees'?"),
        ("fit model.sfit --data trees=none.csv", "cannot read none.csv"),
        ("fit model.sfit --set scale.step", "NAME=VALUE"),
        ("fit model.sfit --time-limit nan", "time limit"),
        ("fit model.sfit --option speed=9", "no option 'speed'"),
        ("fit model.sfit --split 2", "size limit"),
        ("fit model.sfit --report plots.csv", "is an input"),
        ("fit model.sfit --out plots.csv/x", "cannot write"),
        ("simulate model.sfit --value base=1", "no value was given for b[1]"),
        ("simulate model.sfit --value bsae=1", "Did you mean 'base'?"),
        (f"simulate model.sfit {' '.join(TRUE)} --noise loud", "unknown noise"),
        (f"simulate model.sfit {' '.join(TRUE)} --out .", "is an input"),
        ("new model1 .", "already exists"),
        ("new crowdng x", "Did you mean 'crowding'?"),
        ("check model.sfit --point 61", "no points"),
    ],
)
def test_users_mistakes_exit_2_and_change_nothing(project, words, message):
    before = {path: path.read_bytes() for path in project.iterdir()}
    result = small.run(*words.split(), code=2)
    assert message in result.stderr
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in project.iterdir()} == before


def test_windows_paths_work_for_every_file_and_are_protected(project):
    (project / "in").mkdir()
    (project / "plots.csv").rename("in/plots.csv")
    (project / "in" / "edge.csv").write_text("x,y\n0,0\n100,0\n100,100\n0,100\n", encoding="utf-8")
    small.edit("model.sfit", '"plots.csv"', r'"in\plots.csv" inside "in\edge.csv"')
    assert small.run_json("fit", "model.sfit")["points"] == 60
    for name in ("in/plots.csv", "in/edge.csv"):
        assert "is an input" in small.run("fit", "model.sfit", "--report", name, code=2).stderr


def test_a_bug_exits_1_without_a_traceback(project, monkeypatch):
    monkeypatch.delenv("SPATIALFIT_DEBUG", raising=False)
    monkeypatch.setattr("spatialfit.api.model.solve", lambda *_: 1 / 0)
    assert "fault in spatialfit itself" in small.run("fit", "model.sfit", code=1).stderr


def test_a_failed_write_keeps_the_old_file(tmp_path):
    from spatialfit.files import atomic_path

    (tmp_path / "a").write_text("old", encoding="utf-8")
    with pytest.raises(spatialfit.UsageError), atomic_path(tmp_path / "a") as scratch:
        scratch.write_text("half", encoding="utf-8")
        raise OSError("the disk is full")
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["old"]


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "spatialfit", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, encoding="utf-8")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "pandas", "lark", "matplotlib", "jinja2"}


def test_check_reports_every_mistake_at_once(project):
    for old, new in (
        ("base;", "base"),
        ("-10, 10", "10, -10"),
        (".value", ".valeu"),
        ("/ scale", "/ scael"),
        ("b *", "bb *"),
    ):
        small.edit("model.sfit", old, new)
    message = small.run("check", "model.sfit", code=2).stderr
    for words in ("5 mistakes", "';'", "lower bound", "'valeu'", "'scael'", "'bb'"):
        assert words in message


def test_check_explains_a_sound_model(project):
    facts, counts = small.run_json("check", "model.sfit"), (small.distances() <= 20).sum(axis=1)
    assert facts["estimates"]["scale"] == {
        "role": "gridded",
        "levels": 2,
        "grid_size": 10,
        "automatic": False,
    }
    expected = {
        "min": counts.min(),
        "mean": counts.mean(),
        "max": counts.max(),
        "points_with_none": 0,
    }
    assert facts["sums"][0].items() >= expected.items()
    # 60 points, 4 inequalities for each of 20 values, and 2 rows for each grid.
    assert facts["programs"]["glover"]["rows"] == 60 + 4 * 20 + 2 * 2
    assert "scip" in facts["backends"]
    assert "builtin" in facts["backends"]
    assert "auto takes builtin" in small.run("check", "model.sfit").stdout


def test_check_lists_one_points_neighbours(project):
    near = np.sort(small.distances()[2][small.distances()[2] <= 20])
    small.plots().assign(plot_id=[f"P{i}" for i in range(60)]).to_csv("named.csv", index=False)
    for words in (["3"], ["row=4"], ["P2", "--data", "plots=named.csv"], ["x=26.577"]):
        listing = small.run_json("check", "model.sfit", "--point", *words)
        assert [row["distance"] for row in listing["sums"][0]["neighbours"]] == pytest.approx(near)
    assert f"{len(near)} neighbours" in small.run("check", "model.sfit", "--point", 3).stdout


@pytest.mark.parametrize("template", templates())
def test_a_new_project_fits_close_to_its_truth(tmp_path, template):
    small.run("new", template, tmp_path / "p")
    fit, truth = (
        spatialfit.load(tmp_path / "p" / "model.sfit").fit(),
        templates()[template]["values"],
    )
    problem = result_of(fit).problem
    true = [
        truth[x.estimate.name][x.levels[0]] if x.levels else truth[x.estimate.name]
        for x in problem.parameters.items
    ]
    at_truth = problem.objective(problem.predict(np.array(true, dtype=float)))
    assert 0.8 * at_truth < fit.objective <= at_truth


def test_simulate_on_the_users_tables(project):
    def values(*more):
        return pd.read_csv(
            io.StringIO(small.run("simulate", "model.sfit", *TRUE, *more).stdout)
        ).value

    exact = values()
    assert list(exact) == pytest.approx(small.design([4, 4]) @ [2, 3, -1])
    ratio = values("--noise", "uniform:0.2") / exact
    assert 0.8 < ratio.min() < 0.85 < 1.15 < ratio.max() < 1.2
    noisy = values("--noise", "gaussian:2", "--seed", 1)
    assert 1.5 < (noisy - exact).std() < 2.5
    assert noisy.equals(values("--noise", "gaussian:2", "--seed", 1))
    assert not noisy.equals(values("--noise", "gaussian:2", "--seed", 2))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("plots.value", "log(10 * plots.value - 1)"),
        ('.csv"', '.csv" at lonlat(lon, lat)'),
        ('"trees.csv"', '"trees.csv" by collar at distance(d)'),
    ],
)
def test_simulate_on_a_random_surface_prints_a_command_that_recovers_it(project, old, new):
    (project / "model.sfit").write_text(small.TEXT.replace(old, new), encoding="utf-8")
    (project / "truth.json").write_text(
        json.dumps({"base": 1, "b": {"fir": 1, "oak": -1}, "scale": 4}), encoding="utf-8"
    )
    size = ("--objects", 600, "--points", 50, "--width", 100, "--height", 100)
    printed = small.run(
        "simulate", "model.sfit", "--values", "truth.json", *size, "--out", "sim"
    ).stdout
    estimates = small.run_json(*shlex.split(printed)[2:])["estimates"]
    assert estimates["b"] == pytest.approx({"fir": 1, "oak": -1})
    assert estimates["scale"] == {"fir": 4, "oak": 4}


def test_check_says_why_a_point_is_left_out(project):
    plots = small.plots().assign(x=50.0, y=50.0)
    plots.loc[:3, "x"], plots.loc[3, "value"] = [500, 2, -1, 50], None
    plots.to_csv("plots.csv", index=False)
    clauses = '"plots.csv" where plots.x >= 0 inside rectangle(0, 0, 100, 100) margin 5'
    small.edit("model.sfit", '"plots.csv"', clauses)
    for point, words in enumerate(["outside", "margin", "fails 'where", "'value' is missing"], 1):
        text = small.run("check", "model.sfit", "--point", point).stdout
        assert f"row {point + 1} is left out because" in text
        assert words in text
    assert small.run_json("check", "model.sfit", "--point", 5)["left_out"] is None


def test_a_simulated_label_with_a_plus_sign_reads_back(project):
    small.trees().assign(type=lambda t: t.type.map({1: "+N", 2: "-P"})).to_csv("trees.csv")
    values = ("--value", "base=2", "--value", "b.+N=3", "--value", "b.-P=-1", "--value", "scale=4")
    size = ("--objects", 300, "--points", 30, "--width", 100, "--height", 100)
    printed = small.run("simulate", "model.sfit", *values, *size, "--out", "sim").stdout
    estimates = small.run_json(*shlex.split(printed)[2:])["estimates"]
    assert estimates["b"] == pytest.approx({"+N": 3, "-P": -1})


def test_a_loose_gap_is_stated_and_the_default_is_not(project):
    assert "by more than 1%" in small.run("fit", "model.sfit", "--gap", 0.01).stdout
    loose, usual = (small.run_json("fit", "model.sfit", *more) for more in (["--gap", 0.01], []))
    assert (loose["gap"], loose["proven"], "gap" in usual) == (0.01, "grid", False)


@pytest.mark.parametrize(
    ("status", "proven", "share", "words"),
    [
        ("optimal", "grid", 1, "Proven best fit: no other point of the grid"),
        ("refined", "range", 1, "Proven best fit: no other values within the bounds, on the steps"),
        ("refined", None, 0.98, "not proven over the whole range. None has an objective below 14"),
        ("refined", None, 0.98, "a gap of 2%"),
        ("refined", None, None, "covers the grid only"),
        ("time_limit", None, 0.5, "Stopped at the time limit"),
        ("interrupted", None, None, "Ctrl-C"),
        ("local", None, None, "Nothing is proven"),
    ],
)
def test_the_summary_claims_what_is_proven(status, proven, share, words):
    outcome = result_of(small.fit()).outcome
    claim = {"status": status, "proven": proven, "bound": share and share * outcome.objective}
    text = status_in_words(replace(outcome, solution=replace(outcome.solution, **claim)))
    assert words in text
    assert ("Proven" in text) == (proven is not None)
