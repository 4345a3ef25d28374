"""The small example, ways to vary it, and the command line run in this process."""

import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

import spatialfit
from spatialfit.cli import main
from support.random_models import INF, least_absolute, least_squares

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "examples" / "small"
TEXT = (FOLDER / "model.sfit").read_text(encoding="utf-8")
TABLES = 'objects trees from "trees.csv"; points plots from "plots.csv";\n'
ABSOLUTE = TEXT + "minimize absolute;"


def trees():
    return pd.read_csv(FOLDER / "trees.csv")


def plots():
    return pd.read_csv(FOLDER / "plots.csv")


def distances():
    return np.linalg.norm(plots()[["x", "y"]].values[:, None] - trees()[["x", "y"]].values, axis=2)


def load(text=TEXT):
    return spatialfit.loads(text, folder=FOLDER)


def fit(text=TEXT, **arguments):
    return load(text).fit(**arguments)


def design(scales):
    """The small model's columns (base, b[1], b[2]), computed without spatialfit."""
    d, kind = distances(), trees().type.values
    kernels = [
        (np.exp(-d / s) * (d <= 20))[:, kind == k].sum(axis=1) for k, s in enumerate(scales, 1)
    ]
    return np.column_stack([np.ones(len(d)), *kernels])


@cache
def optimum(criterion="squares"):
    solve = least_squares if criterion == "squares" else least_absolute
    bounds, y = [(-INF, INF), (-10, 10), (-10, 10)], plots().value.values
    return min(solve(design(s), y, bounds) for s in itertools.product(range(1, 11), repeat=2))


def run(*words, code=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def run_json(*words):
    return json.loads(run(*words, "--json").stdout)


def edit(path, old, new):
    text = Path(path).read_text(encoding="utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new, 1), encoding="utf-8")
