"""Run the documentation's examples, and hold what it shows against what they print."""

import json
import re
import runpy
import shlex
import shutil

import pytest
from support import small

DOCS = small.ROOT / "docs"
EXAMPLES = small.ROOT / "examples"
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
RECIPES = re.findall(
    r"(?ms)^```sfit (\S+)\n(.*?)^```\n\nTruth: (.*?)\n\n",
    (DOCS / "recipes.md").read_text(encoding="utf-8"),
)


def blocks(page):
    return re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"))


def matches(shown, line):
    """Whether a line is as shown, up to any final '...' and the last digits of its numbers."""
    words, printed = (NUMBER.sub("#", text).split() for text in (shown, line))
    if words[-1] == "...":
        words, printed = words[:-1], printed[: len(words) - 1]
    ours, theirs = ([float(n) for n in NUMBER.findall(text)] for text in (shown, line))
    return words == printed and ours == pytest.approx(theirs[: len(ours)], rel=0.01)


def assert_shown(expected, output):
    for shown in filter(str.strip, expected.splitlines()):
        assert any(matches(shown, line) for line in output.splitlines()), f"{shown}\n\n{output}"


def run(line):
    words = shlex.split(line)[1:]
    # A report's resamples change none of the printed text, and take most of its time.
    return small.run(*words, *(["--bootstrap", 5, "--jobs", 1] if "--report" in words else []))


def follow(page, folder):
    """Do as a reader of the page would."""
    output = ""
    assert blocks(page)
    for kind, name, text in blocks(page):
        if kind == "sfit":
            (folder / name).write_text(text, encoding="utf-8")
            if "\nfit " in text and f" {name}" not in page.read_text(encoding="utf-8").replace(
                f"sfit {name}", ""
            ):
                assert small.run_json("fit", name)["status"] in ("optimal", "refined")
        elif kind == "csv":
            assert set(text.splitlines()) <= set(
                (folder / name).read_text(encoding="utf-8").splitlines()
            )
        elif kind == "sh":
            output = "".join(run(line).output for line in text.splitlines())
        elif kind == "text":
            assert_shown(text, output)
        elif kind == "python":
            exec(text, {})


def assert_intervals_hold(fit, truth):
    for name, value in truth.items():
        for level, true in value.items() if isinstance(value, dict) else [(None, value)]:
            interval = fit["intervals"][name][level] if level else fit["intervals"][name]
            assert interval["lower"] < true < interval["upper"], (name, level)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("plugin"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", ["language", "forms", "reference"])
def test_examples_run(project, page):
    follow(DOCS / f"{page}.md", project)


def test_the_worked_study_ends_at_its_truth(clone, monkeypatch):
    study = clone / "examples" / "study"
    monkeypatch.chdir(study)
    follow(DOCS / "tutorial.md", study)
    made = runpy.run_path("simulate.py")
    fit = json.loads((study / "result" / "fit.json").read_text(encoding="utf-8"))
    assert_intervals_hold(fit, {"base": made["BASE"], "b": made["EFFECT"], "scale": made["SCALE"]})
    assert all("left out" in warning for warning in fit["warnings"])


def test_the_demo_recovers_its_truth_with_no_warning(clone, monkeypatch, capsys):
    demo = clone / "examples" / "demo"
    result = run(
        shlex.join(["spatialfit", *runpy.run_path(str(small.ROOT / "tasks.py"))["DEMO_FIT"]])
    )
    fit = json.loads((clone / "out" / "demo" / "fit.json").read_text(encoding="utf-8"))
    assert (fit["proven"], fit["warnings"], result.stderr) == ("range", [], "")
    truth = runpy.run_path(str(demo / "simulate.py"))["TRUTH"]
    assert_intervals_hold(fit, truth)
    assert fit["estimates"] == pytest.approx(truth, rel=0.05)
    assert "Proven best fit" in (clone / "out" / "demo" / "report.html").read_text(encoding="utf-8")

    monkeypatch.syspath_prepend(demo)
    runpy.run_path(str(demo / "local_search.py"))
    local = capsys.readouterr().out
    worse, best = map(float, re.findall(r"converged True, sum of squares (\S+)", local))
    assert best == pytest.approx(fit["objective"], abs=0.01)
    assert worse > 1.1 * best

    model, _, *outputs = (text for _, _, text in blocks(small.ROOT / "README.md"))
    assert model in (demo / "model.sfit").read_text(encoding="utf-8")
    assert_shown("".join(outputs), result.stdout + local)


def test_every_recipe_is_on_its_page():
    files = {
        path.name: path.read_text(encoding="utf-8")
        for path in (EXAMPLES / "recipes").glob("*.sfit")
    }
    assert {name: text for name, text, _ in RECIPES} == files


@pytest.mark.parametrize(("name", "truth"), [(name, truth) for name, _, truth in RECIPES])
def test_a_recipe_recovers_its_truth(name, truth):
    fit = small.run_json("fit", EXAMPLES / "recipes" / name)
    assert fit["proven"] or "rounds" in fit  # only a likelihood is searched in rounds
    assert all("in the margin" in warning for warning in fit["warnings"])
    values = re.findall(r"`(\w+)\.?(\w*) = (\S+)`", truth)
    assert {estimate for estimate, _, _ in values} == {*fit["estimates"]} - {*fit.get("random", ())}
    for estimate, level, true in values:
        value, error = (
            fit[key][estimate][level] if level else fit[key][estimate]
            for key in ("estimates", "std_errors")
        )
        assert abs(value - float(true)) < 3 * error < 2 * float(true), estimate


@pytest.mark.parametrize("name", ["demo", "study", "recipes"])
def test_the_scripts_make_the_data(name, tmp_path):
    runpy.run_path(str(EXAMPLES / name / "simulate.py"))["main"](tmp_path)
    made, kept = (
        {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.csv")}
        for folder in (tmp_path, EXAMPLES / name)
    )
    assert made == kept


def test_the_papers_model_is_fitted_and_exported(clone):
    model, commands, shown = (text for _, _, text in blocks(EXAMPLES / "README.md"))
    assert model in (EXAMPLES / "model1" / "model.sfit").read_text(encoding="utf-8")
    assert_shown(shown, "".join(run(line).stdout for line in commands.splitlines()))
    assert "minimize" in (clone / "model1.mod").read_text(encoding="utf-8")


def test_links_lead_somewhere():
    for page in (small.ROOT / "README.md", EXAMPLES / "README.md", *DOCS.glob("*.md")):
        prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
            path = page.parent / target if target else page
            assert path.exists(), target
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8").lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_paper_is_reproduced(tmp_path, capsys):
    runpy.run_path(str(EXAMPLES / "paper" / "reproduce.py"))["main"](tmp_path)
    objectives = re.findall(r"(?:paper|ours) +objective +(\S+)", capsys.readouterr().out)
    paper, ours = (list(map(float, objectives[side::2])) for side in (0, 1))
    assert len(ours) == 9
    assert ours == pytest.approx(paper, rel=0.15)
    assert (tmp_path / "figures.png").stat().st_size > 0
