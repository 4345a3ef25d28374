"""Writing Test 1 at step 0.01, against building and writing the same matrix with PuLP."""

import tempfile
import warnings
from pathlib import Path

import spatialfit
from benchmarks.measuring import Result, median_seconds, surface
from benchmarks.speed import TEST1
from spatialfit.api.model import problem_of
from spatialfit.compiler.separable import separate
from spatialfit.exchange.export import build_program


def with_pulp(program, path):
    """PuLP's quickest way to build rows. It has no quadratic objective, so it writes less."""
    import pulp

    expression = getattr(pulp.LpAffineExpression, "from_list", pulp.LpAffineExpression)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        problem = pulp.LpProblem("peer")
        x = [problem.add_variable(name) for name in program.names]
        problem += x[0]
        for index, limit in enumerate(program.limits.tolist()):
            problem += expression([(x[j], value) for j, value in zip(*program.row(index))]) <= limit
        (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))


def run(options):
    model, tables = spatialfit.load(TEST1, set={"c.step": 0.01}), surface()
    program = build_program(separate(problem_of(model, tables)), "glover")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("lp", "mps"):
            path = Path(folder) / f"test1.{suffix}"
            ours, _ = median_seconds(lambda path=path: model.compile(path, tables), 5)
            theirs, _ = median_seconds(lambda path=path: with_pulp(program, path), 3)
            detail = f"{ours:.2f} s from the tables; PuLP {theirs:.2f} s from our finished matrix"
            yield Result(f"Writing .{suffix}", theirs / ours, "times faster than PuLP", detail, 5)
