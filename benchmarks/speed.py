"""The built-in backend against local optimisers and CPLEX. Times run from loaded tables."""

import compileall
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import spatialfit
from benchmarks import peers
from benchmarks.measuring import HERE, Result, once, race, surface
from spatialfit.api.model import problem_of
from spatialfit.compiler.separable import separate
from spatialfit.proof.ledger import Proof
from spatialfit.search.reduction import reduce_problem
from spatialfit.threads import one_blas_thread

TEST1 = HERE / "models" / "test1_noisy.sfit"
_LIBRARIES = "click, lark, numpy, scipy.linalg, scipy.optimize, scipy.sparse, scipy.spatial"


def proof(name, tables, **overrides):
    """Work that proves a model's optimum from loaded tables, and returns the objective."""
    model = spatialfit.load(HERE / "models" / f"{name}.sfit", set=overrides)

    def work(_):
        fit = model.fit(tables)
        if not fit.proven:
            raise SystemExit(f"{name} ended as {fit.status}, unproven")
        return fit.objective

    return work


def in_local_runs(title, work, most, rounds=5):
    """A local run is one `least_squares` on Test 1, with the exact Jacobian.

    Its time depends on its start, so the median is always of 15 starts or more.
    """
    local_run = partial(peers.scipy_run, surface())
    ratio, detail = race(work, local_run, rounds, "local run", -(-15 // rounds))
    return Result(title, ratio, "local runs", detail, at_most=most)


def forest(folder):
    files = {"trees": "objects.csv", "focal": "points.csv"}
    return {name: pd.read_csv(folder / file) for name, file in files.items()}


def run(options):
    tables = surface()
    fine = proof("test1_noisy", tables, **{"c.step": 0.01})
    yield in_local_runs("Test 1, step 0.01", fine, 0.39, rounds=21)
    ratio, detail = race(fine, partial(peers.annealing_run, tables), 1, "dual annealing")
    yield Result("Test 1, step 0.01", 1 / ratio, "times faster than dual annealing", detail)

    cplex = partial(peers.cplex_run, spatialfit.load(TEST1), tables)
    ratio, detail = race(proof("test1_noisy", tables), cplex, 5, "CPLEX")
    yield Result("Test 1, step 0.1", 1 / ratio, "times faster than CPLEX on glover", detail, 100)
    yield stages(tables)
    ratio, detail = race(proof("test1_noisy", tables, **{"c.step": 0.001}), fine, 9, "step 0.01")
    yield Result("Test 1, step 0.001", ratio, "times step 0.01", detail, at_most=2)
    yield from whole_command()

    yield in_local_runs("twenty_classes", proof("twenty_classes", tables), None)
    yield in_local_runs("Five radii and five exponents", proof("radius", tables), None)
    if not options.rainier:
        print("       rainier_crowding: not run; give --rainier FOLDER")
        return
    tables = forest(options.rainier)
    yield in_local_runs("rainier_crowding", proof("rainier_crowding", tables), None)
    model = spatialfit.load(HERE / "models" / "rainier_crowding.sfit")

    def report(_):
        fit = model.fit(tables).with_uncertainty(bootstrap=100, test=999)
        with tempfile.TemporaryDirectory() as folder:
            fit.report(Path(folder) / "report.html")
        return fit.objective

    yield in_local_runs("rainier_crowding with its report", report, 80, rounds=1)


def stages(tables):
    """Where the time of Test 1 at step 0.1 goes, by running ever more of the fit."""
    model = spatialfit.load(TEST1)

    def columns():
        with one_blas_thread():
            reduce_problem(Proof(separate(problem_of(model, tables))))

    steps = {
        "tables and pairs": lambda: problem_of(model, tables),
        "compiling": lambda: separate(problem_of(model, tables)),
        "columns and QR": columns,
        "search, refit and check": lambda: model.fit(tables),
    }
    runs = [[once(step)[0] for step in steps.values()] for _ in range(51)]
    ends = [0, *(1000 * statistics.median(times) for times in zip(*runs))]
    parts = (f"{name} {ends[i + 1] - ends[i]:.1f} ms" for i, name in enumerate(steps))
    return Result("Test 1, step 0.1", ends[-1], "ms in all", ", ".join(parts))


def whole_command():
    def python(*words):
        return subprocess.run(
            [sys.executable, *words], capture_output=True, text=True, check=True, encoding="utf-8"
        )

    compileall.compile_dir(Path(spatialfit.__file__).parent, quiet=1)  # as pip does on install
    fit = ("-m", "spatialfit", "fit", str(TEST1), "--set", "c.step=0.01")
    runs = [
        (once(lambda: python(*fit))[0], once(lambda: python("-c", f"import {_LIBRARIES}"))[0])
        for _ in range(11)
    ]
    ours, bare = map(statistics.median, zip(*runs))
    detail = f"{ours:.2f} s; importing {_LIBRARIES}: {bare:.2f} s"
    yield Result("The whole command", ours / bare, "times its imports", detail, at_most=1.5)
    log = python("-X", "importtime", "-m", "spatialfit", "--help").stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    heavy = sorted(imported & {"lark", "numpy", "pandas", "scipy"})
    yield Result("--help", len(heavy), "numerical libraries", f"imported: {heavy}", at_most=0)
