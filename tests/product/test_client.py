"""The hidden command that the R package runs, driven here without R."""

import json
import re
import threading

import numpy as np
import pytest
import statsmodels.api as sm
from support import small

from spatialfit.api import outputs
from spatialfit.cli.client import PROTOCOL
from spatialfit.monitor import Monitor

FILES = [f"--data={name}={small.FOLDER / name}.csv" for name in ("trees", "plots")]
TABLES = "objects trees; points plots; estimate base; estimate b;"


def ask(folder, code=0, **request):
    text = json.dumps({"protocol": PROTOCOL, **request})
    (folder / "request.json").write_text(text, encoding="utf-8")
    assert small.run("client", folder, code=code).stdout == ""
    return json.loads((folder / "answer.json").read_bytes())


def fit(folder, text, *flags, code=0):
    arguments = [*FILES, "--no-figures", *flags]
    return ask(folder, code, task="fit", text=text, arguments=arguments, out=str(folder / "fit"))


def test_the_two_sides_have_one_protocol_and_version(tmp_path):
    package = small.ROOT / "r"
    assert f"protocol <- {PROTOCOL}L" in (package / "R" / "client.R").read_text(encoding="utf-8")
    version = re.search(r"Version: (.*)", (package / "DESCRIPTION").read_text(encoding="utf-8"))[1]
    assert version in small.run("--version").stdout.split()
    (tmp_path / "request.json").write_text('{"protocol": 0}', encoding="utf-8")
    assert "different releases" in small.run("client", tmp_path, code=2).stderr
    assert "client" not in small.run("--help").stdout


def test_a_sum_with_nothing_to_search_has_walds_test(tmp_path):
    model = TABLES + "fit plots.value = base + b * sum(trees within 20: exp(-distance / 4));"
    terms = fit(tmp_path, model)["value"]["tables"]["terms"]
    design = small.design((4, 4)) @ [[1, 0], [0, 1], [0, 1]]
    own = sm.OLS(small.plots().value.values, design).fit()
    assert terms["wald_p"] == pytest.approx(own.pvalues, rel=1e-6)


@pytest.mark.parametrize(
    "rest",
    [
        "estimate s in [1, 9] step 2; fit plots.value = base + b * sum(trees: exp(-distance / s));",
        "estimate s in [4, 9] step 1; fit plots.value = base + sum(trees within s: b);",
        "estimate s in [20, 80] step 20; fit plots.value = base + b * (plots.x > s);",
        "subject to b >= -1; fit plots.value = base + b * plots.x;",
    ],
)
def test_a_searched_or_constrained_effect_has_none(tmp_path, rest):
    terms = fit(tmp_path, TABLES + rest)["value"]["tables"]["terms"]
    assert [name for name, p in zip(terms["name"], terms["wald_p"]) if p is not None] == ["base"]


def test_the_stop_file_gives_the_best_fit_so_far(tmp_path, monkeypatch):
    report = Monitor.report

    def stop_once_searching(monitor, task, *rest, **named):
        if task == "starts":
            (tmp_path / "stop").touch()
        report(monitor, task, *rest, **named)

    monkeypatch.setattr(Monitor, "report", stop_once_searching)
    threads = threading.active_count()
    text = small.TEXT.replace(" step 1", "")
    answer = fit(tmp_path, text, "--backend=local", "--option=starts=200")
    assert json.loads(answer["value"]["document"])["status"] == "interrupted"
    assert threading.active_count() == threads


def test_a_fault_after_the_search_does_not_lose_the_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "write_folder", lambda *_: 1 / 0)
    answer = fit(tmp_path, small.TEXT, code=1)
    assert json.loads(answer["value"]["document"])["objective"] == pytest.approx(small.optimum())


def test_draws_keep_the_fitted_random_levels_if_asked(tmp_path):
    text = "objects trees; points plots; estimate a; estimate u per plots.seeds random;"
    tables = fit(tmp_path, text + "fit plots.value = a + u;")["value"]["tables"]
    saved = str(tmp_path / "fit" / "fit.json")
    draws = ask(tmp_path, task="simulate", saved=saved, count=900, seed=1, new_levels=False)
    errors = np.array(draws["value"]) - tables["fitted"]["fitted"]
    spread = tables["estimates"]["value"][tables["terms"]["name"].index("sd(residual)")]
    assert np.abs(errors.mean(axis=0)).max() < 4 * spread / 30
    assert errors.std() == pytest.approx(spread, rel=0.02)
