"""Exports of quantile and the deviances, and of bounds that were derived."""

import json
import re

import pytest
from support import readers, small

import spatialfit

RIGHT = "base + sum(trees within 20: b * exp(-distance / scale))"
UNBOUNDED = small.ABSOLUTE.replace(" in [-10, 10]", "")


@pytest.mark.parametrize("suffix", ["lp", "mps", "mod"])
def test_quantile_in_every_format(tmp_path, suffix):
    model = small.load(small.TEXT + "minimize quantile(0.8) weighted by plots.weight;")
    best = pytest.approx(model.fit(backend="builtin").objective)
    files = model.compile(tmp_path / f"a.{suffix}", formulation="compact")
    if suffix == "mod":
        assert readers.mathprog(*files[:2])[0] == best
        return
    assert readers.highs(files[0], tmp_path / "a.sol") == best
    decoded = spatialfit.decode(files[0], tmp_path / "a.sol")
    assert (decoded.status, decoded.objective) == ("optimal", best)


@pytest.mark.parametrize(
    ("fitted", "criterion"),
    [
        (f"plots.seeds = plots.weight * exp({RIGHT})", "poisson"),
        (f"plots.seeds = 3 + {RIGHT}", "poisson weighted by plots.weight"),
        (f"min(plots.seeds, 4) / 4 = logistic({RIGHT})", "binomial weighted by 4"),
        (f"min(plots.seeds, 4) / 4 = 0.5 + ({RIGHT}) / 50", "binomial weighted by 4"),
        (f"plots.seeds + 1 = exp({RIGHT})", "gamma"),
        (f"plots.seeds = exp({RIGHT})", "tweedie(1.3)"),
        (f"plots.seeds = exp({RIGHT})", "tweedie(1)"),
    ],
)
def test_a_deviances_model_file_has_the_fits_objective_at_the_fits_estimates(
    tmp_path, fitted, criterion
):
    """GLPK takes no curve of a variable. So it fixes the estimates, solves, and evaluates it."""
    model = small.load(f"""{small.TABLES} estimate base in [-1, 1];
        estimate b per trees.type in [-1, 1]; estimate scale per trees.type in {{3, 7}};
        fit {fitted}; minimize {criterion};""")
    fit = model.fit()
    mod, dat, run, _ = model.compile(tmp_path / "a.mod")
    assert "option solver scip;" in run.read_text(encoding="utf-8")
    rows, objective = mod.read_text(encoding="utf-8").split("minimize misfit:")
    held = {"base": fit.estimates["base"]}
    held |= {f"{n}['{k}']": x for n in ("b", "scale") for k, x in fit.estimates[n].items()}
    rows += "".join(
        f"subject to held_{i}: unit_{name} * est_{name} = {float(x)!r};\n"
        for i, (name, x) in enumerate(held.items())
    )
    printed = tmp_path / "printed"
    ending = f"solve; printf '%.15g', {objective.strip().rstrip(';')} > '{printed}';\n"
    mod.write_text(f"{rows} minimize nothing: one; {ending}", encoding="utf-8")
    readers.mathprog(mod, dat)
    assert float(printed.read_text(encoding="utf-8")) == pytest.approx(fit.objective)


@pytest.mark.parametrize("name", ["a.lp", "a.mps.gz"])
def test_a_format_that_cannot_hold_a_deviance_names_the_one_that_can(tmp_path, name):
    text = small.TEXT.replace("plots.value = base", "plots.seeds = exp(base").replace(
        "e));", "e)));"
    )
    with pytest.raises(spatialfit.UsageError, match=r"(?s)cannot hold the Poisson.*\.mod"):
        small.load(text + "minimize poisson;").compile(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["lp", "mps", "mod"])
def test_derived_bounds_keep_the_optimum_and_are_named(project, suffix):
    (project / "model.sfit").write_text(UNBOUNDED, encoding="utf-8")
    said = small.run("compile", "model.sfit", "-o", f"a.{suffix}").stderr
    assert re.search(r"derived from the data: b\[1\] in \[.*b\[2\] in \[", said)
    path, best = project / f"a.{suffix}", pytest.approx(small.optimum("absolute"))
    assert "derived from the data" in path.read_text(encoding="utf-8")
    variables = json.loads((project / f"a.{suffix}.names.json").read_text(encoding="utf-8"))[
        "variables"
    ].values()
    assert [x["estimate"] for x in variables if "derived_bounds" in x] == ["b", "b"]
    if suffix == "mod":
        assert readers.mathprog(path, project / "a.dat")[0] == best
        return
    assert readers.glpk_file(path) == best
    assert readers.cplex(path, project / "a.sol") == best
    decoded = small.run_json("decode", path, "a.sol")
    assert (decoded["status"], decoded["objective"]) == ("optimal", best)


def test_a_level_that_needs_no_bound_gets_none_in_ampl(tmp_path):
    kernel = "(trees.type == 1) * exp(-distance / s) + (trees.type == 2)"
    model = small.load(f"""{small.TABLES} estimate b per trees.type; estimate s in {{3, 7}};
        fit plots.value = sum(trees within 20: b * ({kernel})); minimize absolute;""")
    files = model.compile(tmp_path / "a.mod")
    assert readers.mathprog(*files[:2])[0] == pytest.approx(model.fit(backend="builtin").objective)


@pytest.mark.parametrize(
    ("settings", "code", "words"),
    [
        ({"mip_rel_gap": 0.9}, "decode-not-the-best", "is not the best"),
        ({"mip_max_nodes": 1}, "solver-stopped", "node or solution limit"),
    ],
)
def test_decode_does_not_assume_the_gap_or_the_limit_of_a_solve(tmp_path, settings, code, words):
    path = small.load(small.ABSOLUTE).compile(tmp_path / "a.lp")[0]
    assert readers.highs(path, tmp_path / "a.sol", **settings) > 0
    decoded = spatialfit.decode(path, tmp_path / "a.sol")
    assert (decoded.status, decoded.diagnostics[0].code) == ("local", code)
    assert words in decoded.diagnostics[0].message


@pytest.mark.parametrize(("code", "status"), [(105, "local"), (107, "time_limit")])
def test_decode_tells_a_node_limit_from_the_time_limit(project, code, status):
    small.run("compile", "model.sfit", "-o", "a.lp", "--formulation", "compact")
    readers.cplex(project / "a.lp", project / "a.sol")
    small.edit("a.sol", 'solutionStatusValue="101"', f'solutionStatusValue="{code}"')
    decoded = small.run_json("decode", "a.lp", "a.sol")
    assert decoded["status"] == status
    stops = [x["message"] for x in decoded["diagnostics"] if x["code"] == "solver-stopped"]
    assert ["node limit" in message for message in stops] == ([True] if code == 105 else [])
