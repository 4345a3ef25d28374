"""Small random models with awkward data, and their optimum by plain enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

INF = math.inf
BOUNDS = [(-INF, INF), (0, INF), (-INF, 0), (0, 50), (-50, 50), (0.5, 1.5), (-1, -0.2), (-0.3, 0.4)]
KERNELS = {
    "exp(-distance / s)": (lambda d, s: np.exp(-d / s), 1, 13),
    "distance^s": (lambda d, s: d**s, -2, 0),  # at s = 0 it repeats the count of neighbours
    "exp(-(distance / s)^2)": (lambda d, s: np.exp(-((d / s) ** 2)), 2, 14),
    "max(0, 1 - distance / s)": (lambda d, s: np.maximum(0, 1 - d / s), 0.5, 12.5),  # vanishes
    "(distance <= s)": (lambda d, s: 1.0 * (d <= s), 4, 28),  # repeats beyond the radius
    "cos(distance / s)": (lambda d, s: np.cos(d / s), 1, 5),
}
RADIUS = 16


@dataclass
class Case:
    text: str
    trees: dict
    plots: dict
    optimum: float
    total: float  # the objective of predicting 0, as a scale for "equal to 0"

    def fit(self, **settings):
        import spatialfit

        return spatialfit.loads(self.text).fit(trees=self.trees, plots=self.plots, **settings)


def least_squares(matrix, y, bounds, order=None):
    """Try every set of active bounds. `order` = (i, j) adds the constraint x[i] <= x[j]."""
    best = INF
    states = [[None, *(side for side in pair if math.isfinite(side))] for pair in bounds]
    for held in itertools.product(*states):
        for tied in (False, True) if order else (False,):
            x = np.array([0.0 if value is None else value for value in held], dtype=float)
            free = [i for i, value in enumerate(held) if value is None]
            basis = np.eye(len(x))[:, free]
            if tied:
                i, j = order
                if held[i] is not None or held[j] is not None:
                    x[i] = x[j] = held[j] if held[i] is None else held[i]
                basis = np.eye(len(x))[:, [k for k in free if k not in order]]
                if held[i] is None and held[j] is None:
                    basis = np.column_stack([basis, np.isin(range(len(x)), order)])
            columns = matrix @ basis
            norms = np.linalg.norm(columns, axis=0) + 1e-300
            x += basis @ (np.linalg.lstsq(columns / norms, y - matrix @ x, rcond=1e-11)[0] / norms)
            inside = all(low <= value <= high for value, (low, high) in zip(x, bounds))
            if inside and (not order or x[order[0]] <= x[order[1]]):
                best = min(best, float(((y - matrix @ x) ** 2).sum()))
    return best


def least_absolute(matrix, y, bounds, order=None):
    n, k = matrix.shape
    unit = np.abs(y).mean() or 1.0
    rows = np.hstack([matrix, np.eye(n), -np.eye(n)])
    side = np.zeros((1, k + 2 * n))
    if order:
        side[0, list(order)] = 1, -1
    box = [(low / unit, high / unit) for low, high in bounds] + [(0, INF)] * (2 * n)
    return linprog([0] * k + [1] * (2 * n), side, [0], rows, y / unit, box).fun * unit


def random_case(seed, criterion="squares", finite=False, most_values=5):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    types, count = pick([1, 2, 2, 3]), pick([3, 5, 12, 25, 40])
    kind = np.arange(36) % types + 1
    xy = rng.uniform(0, 40, (36, 2))
    if types > 1 and (quirk := rng.random()) < 0.3:
        if quirk < 0.15:
            xy[kind == 2] = xy[kind == 1]  # duplicate columns
        else:
            xy[kind == 2] += 1000  # a level with no neighbours
    at = rng.uniform(0, 40, (count, 2))
    distance = np.linalg.norm(at[:, None] - xy, axis=2)
    name = pick(list(KERNELS))
    kernel, low, high = KERNELS[name]
    size = most_values if types < 3 else min(most_values, 5)
    size = pick([n for n in (2, 3, 5, 9, 33, 41) if n <= size][-3:])
    grid = np.linspace(low, high, size)

    def column(level, s):
        return (kernel(distance, s) * (distance <= RADIUS))[:, kind == level].sum(axis=1)

    levels = range(1, types + 1)
    own_grid, amplitudes = rng.random() < 0.75, pick(["own"] * 5 + ["shared", "none"])
    unit = pick([1, 1, 1e-6, 1e6]) if amplitudes != "none" else 1
    box = tuple(side * unit for side in pick(BOUNDS[3:] if finite else BOUNDS))
    base, counts = rng.random() < 0.6, rng.random() < 0.4
    y = sum(rng.normal(0, 2) * column(level, pick(grid)) for level in levels) + base
    y = (y + rng.normal(0, pick([0, 1e-4, 0.3, 0.3, 2]), count)) * unit
    weights = rng.integers(0, 4, count) + np.eye(count)[0] if rng.random() < 0.3 else np.ones(count)
    related = pick([None] * 4 + ["s", "b"]) if types > 1 else None
    related = related if {"s": own_grid, "b": amplitudes == "own"}.get(related) else None

    root = np.sqrt(weights) if criterion == "squares" else weights
    solve = least_squares if criterion == "squares" else least_absolute
    fixed = [np.ones(count)] * base + [1.0 * (distance <= RADIUS).sum(axis=1)] * counts
    optimum = INF
    for values in itertools.product(grid, repeat=types if own_grid else 1):
        if related == "s" and values[0] > values[1]:
            continue
        columns = [column(level, values[(level - 1) * own_grid]) for level in levels]
        offset = sum(columns) if amplitudes == "none" else 0
        columns = {"own": columns, "shared": [sum(columns)], "none": [0 * y]}[amplitudes]
        bounds = [box] * len(columns) + [(-INF, INF)] * len(fixed)
        matrix = np.column_stack(columns + fixed) * root[:, None]
        order = (0, 1) if related == "b" else None
        optimum = min(optimum, solve(matrix, (y - offset) * root, bounds, order))

    step = (high - low) / (size - 1)
    limits = "".join(f" {sign} {x!r}" for sign, x in zip((">=", "<="), box) if math.isfinite(x))
    text = f"""objects trees; points plots;
        estimate s {"per trees.type" * own_grid} in [{low}, {high}] step {step};
        {f"estimate b {'per trees.type' * (amplitudes == 'own')}{limits};" * (amplitudes != "none")}
        {"estimate base;" * base} {"estimate a;" * counts}
        fit plots.value = {"base + " * base}
            sum(trees within {RADIUS}: {"a + " * counts}{"b * " * (amplitudes != "none")}{name});
        minimize {criterion} weighted by plots.weight;
        {f"subject to {related}[1] <= {related}[2];" if related else ""}"""
    trees = {"x": xy[:, 0], "y": xy[:, 1], "type": kind}
    plots = {"x": at[:, 0], "y": at[:, 1], "value": y, "weight": weights}
    total = float(weights @ (y**2 if criterion == "squares" else np.abs(y)))
    return Case(text, trees, plots, optimum, total)
