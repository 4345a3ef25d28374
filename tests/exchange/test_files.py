"""Exported files, read and solved by each solver's own reader, and its answers decoded."""

import gzip
import json
import re
from functools import partial
from unittest.mock import Mock

import pytest
from support import readers, small
from support.hard_programs import hard_for
from support.random_models import random_case

import spatialfit
from spatialfit.mip.writers import mps

# Every shape of term at once: a shared axis, a lone offset, a shared amplitude, one-sided bounds.
MIXED = """
    estimate base <= 9; estimate b per trees.type in [-10, -1]; estimate slope >= -3;
    estimate scale per trees.type in {3, 7}; estimate p in [0, 0.5] step 0.25;
    estimate u in [0.5, 4];
    estimate lone in {1, 2}; estimate unused;
    fit plots.value = base + slope * plots.weight + p^2
        + u * sum(trees within 9: exp(-distance / scale))
        - sum(trees within 20: b * (trees.diameter / 30)^p * exp(-distance / scale)
              * (3 - 2 * trees.type));
    subject to order: scale[1] + lone >= scale[2] + 2;
    subject to b[1] - 2 * b[2] + u <= 3;
"""


def model_and_optimum(name, criterion):
    if name == "small":
        return small.load(f"{small.TEXT} minimize {criterion};"), small.optimum(criterion)
    model = small.load(f"{small.TABLES}{MIXED} minimize {criterion} weighted by plots.weight;")
    return model, model.fit(backend="auto" if criterion == "squares" else "cplex").objective


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("formulation", ["glover", "compact"])
@pytest.mark.parametrize("criterion", ["squares", "absolute"])
@pytest.mark.parametrize("name", ["small", "mixed"])
def test_every_reader_reaches_the_optimum(tmp_path, name, criterion, formulation, suffix):
    model, optimum = model_and_optimum(name, criterion)
    path = model.compile(tmp_path / f"fit.{suffix}", formulation=formulation)[0]
    linear = [readers.highs, readers.glpk_file] if criterion == "absolute" else []
    for read in (readers.cplex, readers.scip, *linear):
        assert read(path) == pytest.approx(optimum, rel=2e-6), read.__name__


@pytest.mark.parametrize("formulation", ["glover", "compact"])
@pytest.mark.parametrize("criterion", ["squares", "absolute"])
@pytest.mark.parametrize("name", ["small", "mixed"])
def test_mathprog_reaches_the_optimum(tmp_path, name, criterion, formulation):
    model, optimum = model_and_optimum(name, criterion)
    mod, dat, *_ = model.compile(tmp_path / "fit.mod", formulation=formulation)
    if criterion == "absolute":
        assert readers.mathprog(mod, dat)[0] == pytest.approx(optimum, rel=1e-6)
    else:
        objective = readers.mathprog_squares(mod, dat, tmp_path / "linear.mod")
        assert objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_random_models_in_every_format(tmp_path, seed):
    case = random_case(seed, "absolute", finite=True)
    model, tables = spatialfit.loads(case.text), {"trees": case.trees, "plots": case.plots}
    expected = pytest.approx(case.optimum, rel=1e-5, abs=1e-7 * case.total)
    for suffix in ("lp", "mps"):
        assert readers.cplex(model.compile(tmp_path / f"a.{suffix}", tables)[0]) == expected
    if case.total > 1e-2:  # GLPK's tolerances are absolute
        assert readers.mathprog(*model.compile(tmp_path / "a.mod", tables)[:2])[0] == expected


@pytest.mark.parametrize(
    ("criterion", "unit"),
    [("absolute", 1e-6), ("absolute", 1e6), ("squares", 1e-3), ("squares", 1e4)],
)
def test_files_in_other_units(tmp_path, criterion, unit):
    text = (
        small.TEXT.replace("[-10, 10]", f"[{-10 * unit}, {10 * unit}]") + f"minimize {criterion};"
    )
    plots = small.plots().assign(value=lambda t: t.value * unit)
    path = small.load(text).compile(tmp_path / "a.lp", plots=plots)[0]
    expected = small.optimum(criterion) * unit ** (2 if criterion == "squares" else 1)
    assert readers.cplex(path) == pytest.approx(expected, rel=1e-6, abs=0)


def test_an_objective_beyond_solvers_tolerances_is_warned_of_and_never_decoded_as_optimal(project):
    small.edit("model.sfit", "plots.value = base +", "1e-4 * plots.value = base + 1e-4 *")
    assert "too far from 1" in small.run("compile", "model.sfit", "-o", "a.lp").stderr
    readers.cplex(project / "a.lp", project / "a.sol")
    decoded = small.run_json("decode", "a.lp", "a.sol")
    assert decoded["status"] == "local"
    assert "export-badly-scaled" in [entry["code"] for entry in decoded["diagnostics"]]


def test_a_model_with_no_grid_is_a_plain_program(tmp_path):
    model = small.load(small.TABLES + "estimate a; fit plots.value = a; minimize absolute;")
    best = (small.plots().value - small.plots().value.median()).abs().sum()
    assert readers.highs(model.compile(tmp_path / "a.mps")[0]) == pytest.approx(best)
    assert readers.mathprog(*model.compile(tmp_path / "a.mod")[:2])[0] == pytest.approx(best)


@pytest.mark.parametrize(
    "labels",
    [
        ('it\'s "x"; end;', "Pinus sylvéstris\n# max"),
        ("01", "1"),
        ("x" * 300 + "a", "x" * 300 + "b"),
    ],
)
def test_users_words_stay_harmless(tmp_path, labels):
    trees = small.trees().assign(type=lambda t: [labels[k - 1] for k in t.type])
    text = re.sub(r"\bb\b", "max", small.ABSOLUTE.replace("base", "érable").replace("scale", "in_"))
    model, best = small.load(text), pytest.approx(small.optimum("absolute"))
    mod, dat, run, names = model.compile(tmp_path / "it's.mod", trees=trees)
    assert readers.mathprog(mod, dat)[0] == best
    assert "model 'it''s.mod';" in run.read_text(encoding="utf-8")
    levels = {
        x["levels"][0]
        for x in json.loads(names.read_text(encoding="utf-8"))["variables"].values()
        if x["levels"]
    }
    assert levels == {" ".join(label.split()) for label in labels}
    lp = model.compile(tmp_path / "a.lp", trees=trees)[0]
    assert lp.read_text(encoding="utf-8").isascii()
    assert readers.glpk_file(lp) == best


def test_the_mod_holds_no_data_and_the_run_file_prints_the_estimates(tmp_path):
    mod, dat, run, _ = small.load(small.ABSOLUTE).compile(tmp_path / "fit.mod")
    (tmp_path / "other").mkdir()
    other = small.load(small.ABSOLUTE).compile(
        tmp_path / "other" / "fit.mod", plots=small.plots()[:30]
    )
    assert mod.read_text(encoding="utf-8") == other[0].read_text(encoding="utf-8")
    assert "# Line 6: estimate b per trees.type in [-10, 10]" in mod.read_text(encoding="utf-8")
    assert "integrality=0" in run.read_text(encoding="utf-8")
    printing = [
        line for line in run.read_text(encoding="utf-8").splitlines() if line.startswith("printf")
    ]
    assert len(printing) == 4
    mod.write_text(
        mod.read_text(encoding="utf-8") + "solve;\n" + "\n".join(printing) + "\n", encoding="utf-8"
    )
    values, fit = readers.mathprog(mod, dat)[1], small.fit(small.ABSOLUTE)
    assert values["est_b['1']"] == pytest.approx(fit.estimates["b"]["1"])
    assert values["est_scale['2']"] == pytest.approx(fit.estimates["scale"]["2"])


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_same_input_same_bytes_also_compressed(project, suffix):
    for name in ("a", "b"):
        small.run("compile", "model.sfit", "-o", f"{name}.{suffix}.gz")
    small.run("compile", "model.sfit", "-o", f"a.{suffix}")
    packed = (project / f"a.{suffix}.gz").read_bytes()
    assert packed == (project / f"b.{suffix}.gz").read_bytes()
    assert gzip.decompress(packed) == (project / f"a.{suffix}").read_bytes()


def test_numbers_are_written_at_full_precision(tmp_path, monkeypatch):
    monkeypatch.setattr(mps, "write", writer := Mock(wraps=mps.write))
    lines = small.load().compile(tmp_path / "a.mps")[0].read_text(encoding="utf-8").splitlines()
    program = writer.call_args.args[0]
    written = [
        float(line.split()[2])
        for line in lines
        if re.match(r" \w+ fit_\d+ ", line) and "RHS" not in line
    ]
    rows = [i for i, name in enumerate(program.row_names) if name.startswith("fit_")]
    assert sorted(written) == sorted(program.matrix[rows].data)


def test_a_failed_compile_keeps_the_earlier_file(project):
    (project / "a.lp").write_text("precious", encoding="utf-8")
    small.edit("model.sfit", " in [-10, 10]", "")
    small.edit("model.sfit", "exp(-distance / scale)", "(distance <= 20 * scale)")
    small.edit("model.sfit", "= base +", "= sum(trees within 20: base) +")
    assert "'b' (model.sfit:6:1)" in small.run("compile", "model.sfit", "-o", "a.lp", code=2).stderr
    assert (project / "a.lp").read_text(encoding="utf-8") == "precious"
    assert ".mps" in small.run("compile", "model.sfit", "-o", "a.txt", code=2).stderr


@pytest.mark.parametrize(
    ("solve", "name", "status"),
    [
        (readers.cplex, "a.sol", "optimal"),
        (readers.highs, "a.sol", "optimal"),
        (partial(readers.highs, style=1), "a.sol", "optimal"),
        (readers.cbc, "a.sol", "optimal"),
        (readers.gurobi, "a.json", "optimal"),
        (readers.gurobi, "a.sol", "local"),  # these two files do not say how the solve ended
        (readers.scip, "a.sol", "local"),
    ],
)
def test_decode(project, solve, name, status):
    (project / "model.sfit").write_text(small.ABSOLUTE, encoding="utf-8")
    small.run("compile", "model.sfit", "-o", "out/a.mps", "--set", "scale.max=8")
    bound = solve(project / "out" / "a.mps", project / name)
    (project / "model.sfit").unlink()
    result = small.run_json("decode", "out/a.mps", name)
    assert (result["status"], result["objective"]) == (
        status,
        pytest.approx(small.optimum("absolute")),
    )
    assert result["estimates"]["scale"] == small.fit(small.ABSOLUTE).estimates["scale"]
    assert small.run_json("decode", "out/a.mps", name, "--bound", bound)["status"] == "optimal"


def test_a_wrong_claim_by_cbc_is_not_decoded_as_optimal(tmp_path):
    case = hard_for("cbc")[-1]
    tables = {"trees": case.trees, "plots": case.plots}
    path = spatialfit.loads(case.text).compile(tmp_path / "a.mps", tables, formulation="compact")[0]
    claimed = readers.cbc(path, tmp_path / "a.sol")
    fit = spatialfit.decode(path, tmp_path / "a.sol", tables)
    assert fit.objective == pytest.approx(case.optimum)
    assert (fit.status == "optimal") == (claimed == pytest.approx(case.optimum))


def test_decode_refuses_what_does_not_belong_and_notices_a_big_m_leak(project):
    small.run("compile", "model.sfit", "-o", "a.lp")
    small.run("compile", "model.sfit", "-o", "b.lp", "--set", "scale.max=3")
    readers.cplex(project / "a.lp", project / "a.sol")
    assert "no solution of b.lp" in small.run("decode", "b.lp", "a.sol", code=2).stderr
    assert "not a solution file" in small.run("decode", "a.lp", "plots.csv", code=2).stderr
    small.edit("a.sol", 'objectiveValue="15.02', 'objectiveValue="15.01')
    leaked = small.run_json("decode", "a.lp", "a.sol")
    assert (leaked["status"], leaked["objective"]) == ("local", pytest.approx(small.optimum()))
    assert leaked["diagnostics"][0]["code"] == "solver-tolerance"
    small.edit("plots.csv", "5.3596", "5.4")
    assert "has changed" in small.run("decode", "a.lp", "a.sol", code=2).stderr
