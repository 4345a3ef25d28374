"""The landscape example and its page of the manual, as a user runs them."""

import re
import shlex
import shutil

import pytest
from support import small

import spatialfit


@pytest.fixture
def example(tmp_path, monkeypatch):
    shutil.copytree(small.ROOT / "examples" / "landscape", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_example_recovers_its_truth(example):
    truth = re.findall(
        r"(\w+) = ([\d.]+\d)",
        (example / "model.sfit").read_text(encoding="utf-8").split("objects")[0],
    )
    fit = spatialfit.load("model.sfit").fit()
    assert fit.status == "optimal" and len(truth) == 6 and not fit.warnings
    for name, value in truth:
        assert abs(fit.estimates[name] - float(value)) < 2 * fit.std_errors[name]


def test_the_manuals_examples_run(example):
    page = (small.ROOT / "docs" / "landscapes.md").read_text(encoding="utf-8")
    for kind, name, text in re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page):
        if kind == "sfit":
            (example / name).write_text(text, encoding="utf-8")
            assert small.run_json("fit", name)["status"] == "optimal"
        else:
            for line in text.splitlines():
                small.run(*shlex.split(line)[1:])
    assert (example / "map.tif").stat().st_size > 0


def test_a_radius_with_no_step_over_polygons_reports_its_true_objective(example):
    text = """objects ponds from "ponds.fgb"; points sites from "sites.csv";
        estimate a; estimate b; {} fit sites.bees = a + b * integral(ponds within r: 1 / r^2);"""
    fit = spatialfit.loads(text.format("estimate r in [150, 300];")).fit()
    fixed = spatialfit.loads(text.format(f"const r = {fit.estimates['r']!r};")).fit()
    assert fit.objective == pytest.approx(fixed.objective, rel=1e-12)
    assert (fit.proven, fit.bound) == (None, None)
