"""Random models under every convex criterion, on a grid or a range, with an oracle in SciPy.

The oracle evaluates real fits, so its value is never below the optimum: no bound may pass it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

import spatialfit
from spatialfit.api.model import problem_of

INF = math.inf
RADIUS = 16


def _tweedie(y, mean, p=1.5):
    return 2 * (
        y ** (2 - p) / ((1 - p) * (2 - p))
        - y * mean ** (1 - p) / (1 - p)
        + mean ** (2 - p) / (2 - p)
    )


def _binomial(y, mean):
    return 2 * (special.kl_div(y, mean) + special.kl_div(1 - y, 1 - mean))


# By name: the statement, the wrapper and each point's loss.
CRITERIA = {
    "squares": ("squares", "", lambda y, m: (y - m) ** 2),
    "absolute": ("absolute", "", lambda y, m: np.abs(y - m)),
    "quantile": ("quantile(0.8)", "", lambda y, m: np.maximum(0.8 * (y - m), 0.2 * (m - y))),
    "poisson": ("poisson", "exp", lambda y, m: 2 * special.kl_div(y, m)),
    "seeds": ("poisson", "", lambda y, m: 2 * special.kl_div(y, m)),
    "binomial": ("binomial", "logistic", _binomial),
    "gamma": ("gamma", "exp", lambda y, m: 2 * (y / m - 1 - np.log(y / m))),
    "tweedie": ("tweedie(1.5)", "exp", _tweedie),
}
MEANS = {"": lambda x: x, "exp": np.exp, "logistic": special.expit}
KERNELS = {
    "exp(-distance / s)": (lambda d, s: np.exp(-d / s), 0.5, 13),
    "distance^s": (lambda d, s: d**s, -2, 0),  # at s = 0 it repeats the count of neighbours
    "gaussian(distance, s)": (lambda d, s: np.exp(-0.5 * (d / s) ** 2), 1, 14),
    "1 / (1 + distance^2 / s)^2": (lambda d, s: 1 / (1 + d**2 / s) ** 2, 1, 300),
    "gaussian(distance - s, 0.2)": (lambda d, s: np.exp(-0.5 * ((d - s) / 0.2) ** 2), 5, 12),
    "1 + cos(distance / s)": (lambda d, s: 1 + np.cos(d / s), 0.4, 5),
    "max(0, 1 - distance / s)": (lambda d, s: np.maximum(0, 1 - d / s), 3, 15),
    "abs(distance - s)": (lambda d, s: np.abs(d - s), 2, 14),
    "(distance <= s)": (lambda d, s: 1.0 * (d <= s), 4, 28),
    "(distance <= s) / s^2": (lambda d, s: (d <= s) / s**2, 4, 15),
    "1 - tanh(distance - s)": (lambda d, s: 1 - np.tanh(d - s), 2, 14),
    "erfc(distance / s)": (lambda d, s: special.erfc(d / s), 2, 14),
    "atan(s / distance)": (lambda d, s: np.arctan(s / d), 0.1, 20),
}
BOUNDS = [
    (-INF, INF),
    (-INF, INF),
    (0, INF),
    (-INF, 0),
    (0, 50),
    (-50, 50),
    (0.2, 0.6),
    (-0.3, 0.4),
]


@dataclass
class Case:
    text: str
    tables: dict
    criterion: str
    columns: object  # from the values of s to the columns of base, a and b
    bounds: list
    scan: list  # the values of s to try
    ends: tuple | None  # of a continuous s
    ordered: bool  # whether b[1] <= b[2]

    def fit(self, **settings):
        return spatialfit.loads(self.text).fit(self.tables, **settings)

    def problem(self):
        return problem_of(spatialfit.loads(self.text), self.tables)

    def rounding(self):
        """How far rounding may move an objective, where that is near 0."""
        y, weights = self.tables["plots"]["value"], self.tables["plots"]["weight"]
        return weights @ (1e-18 * y**2 if self.criterion == "squares" else 1e-9 * np.abs(y))

    def objective(self, predictor):
        _, wrapper, loss = CRITERIA[self.criterion]
        y, weights = self.tables["plots"]["value"], self.tables["plots"]["weight"]
        with np.errstate(all="ignore"):
            total = weights[weights > 0] @ loss(y, MEANS[wrapper](predictor))[weights > 0]
        return float(total) if np.isfinite(total) else INF

    def at(self, estimates):
        """The objective at a fit's own estimates."""

        def flat(name):
            found = estimates[name]
            return list(found.values()) if isinstance(found, dict) else [found]

        s = [self.scan[0][0] if x is None else x for x in flat("s")]
        x = [
            value or 0.0 for name in ("base", "a", "b") if name in estimates for value in flat(name)
        ]
        predictor = self.columns(s) @ x
        return self.objective(predictor.clip(0) if self.criterion == "seeds" else predictor)

    def solved(self, s):
        matrix, plots = self.columns(s), self.tables["plots"]
        scale = np.linalg.norm(matrix, axis=0)
        scale[scale < 1e-60] = 1
        unit = 1 if CRITERIA[self.criterion][1] else np.abs(plots["value"]).mean() or 1
        scale /= unit
        bounds = np.array(self.bounds) * scale[:, None]
        order = np.zeros((1, len(scale)))
        if self.ordered:
            order[0, -2:] = np.array([1, -1]) / scale[-2:] * scale[-2:].min()
        x = self._amplitudes(matrix / scale, bounds, order, unit).clip(*bounds.T) / scale
        if self.ordered and x[-2] > x[-1]:
            x[-2] = x[-1]
        return self.objective(matrix @ x)

    def _amplitudes(self, matrix, bounds, order, unit):
        y, weights = self.tables["plots"]["value"], self.tables["plots"]["weight"]
        n, k = matrix.shape
        if self.criterion == "squares" and not self.ordered:
            root = np.sqrt(weights) / unit
            return optimize.lsq_linear(matrix * root[:, None], y * root, bounds.T, "bvls", 1e-13).x
        if self.criterion in ("absolute", "quantile"):
            above, below = (1, 1) if self.criterion == "absolute" else (0.8, 0.2)
            rows = np.hstack([matrix / unit, np.eye(n), -np.eye(n)])
            cost, box = np.r_[np.zeros(k), above * weights, below * weights], [(0, INF)] * 2 * n
            side = np.c_[order, np.zeros((1, 2 * n))]
            found = optimize.linprog(cost, side, [0], rows, y / unit, [*bounds, *box]).x
            return np.zeros(k) if found is None else found[:k]
        start = np.full(k, 1.0 * (self.criterion == "seeds")).clip(*bounds.T)
        size = min(self.objective(matrix @ start), 1e30) or 1
        return optimize.minimize(
            lambda x: min(self.objective(matrix @ x) / size, 1e30) * 100,
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=[optimize.LinearConstraint(order, -INF, 0)] * self.ordered,
            tol=1e-11,
        ).x

    def oracle(self):
        """The best of the scan; and for a range, of polishing its best few values."""
        scanned = sorted((self.solved(s), s) for s in self.scan)
        best = scanned[0][0]
        for _, s in scanned[:2] if self.ends else ():
            step = (self.ends[1] - self.ends[0]) / len(self.scan) ** (1 / len(s))
            corners = np.vstack(
                [s, s + np.eye(len(s)) * step * np.where(np.array(s) > np.mean(self.ends), -1, 1)]
            )
            options = {
                "initial_simplex": corners,
                "maxfev": 25 * len(s) ** 2,
                "xatol": 0,
                "fatol": 0,
            }
            found = optimize.minimize(
                lambda s: min(self.solved(s), 1e300),
                s,
                method="Nelder-Mead",
                bounds=[self.ends] * len(s),
                options=options,
            )
            best = min(best, found.fun)
        return best


def random_case(seed, criterion, continuous):
    rng = np.random.default_rng([seed, list(CRITERIA).index(criterion), continuous])

    def pick(options):
        return options[rng.integers(len(options))]

    statement, wrapper, _ = CRITERIA[criterion]
    types, count = pick([1, 2, 2]), pick([12, 25, 40])
    kind, xy, at = (
        np.arange(36) % types + 1,
        rng.uniform(0, 40, (36, 2)),
        rng.uniform(0, 40, (count, 2)),
    )
    if types > 1 and rng.random() < 0.15:
        xy[kind == 2] = xy[kind == 1] + pick([0, 1e-3])  # collinear columns
    distance = np.linalg.norm(at[:, None] - xy, axis=2)
    name = pick(list(KERNELS))
    kernel, low, high = KERNELS[name]
    axes, own_amplitude = pick([1, types]), rng.random() < 0.8
    counts = rng.random() < 0.3

    def columns(s):
        each = [
            (kernel(distance, s[level % axes]) * (distance <= RADIUS))[:, kind == level + 1].sum(
                axis=1
            )
            for level in range(types)
        ]
        fixed = [np.ones(count), *[(distance <= RADIUS).sum(axis=1)] * counts]
        return np.column_stack([*fixed, *(each if own_amplitude else [sum(each)])])

    unit = 1 if wrapper or criterion == "seeds" else pick([1, 1, 1e-6, 1e6])
    positive = criterion == "seeds" and rng.random() < 0.8
    box = pick([(0, INF), (0, 50), (0.2, 0.6)] if positive else BOUNDS)
    box, base = tuple(side * unit for side in box), (0, INF) if positive else (-INF, INF)
    truth = columns(rng.uniform(low, high, axes))[:, 1 + counts :]
    slopes = rng.normal(0, pick([0.3, 1, 1, 6 if criterion == "binomial" else 1]), truth.shape[1])
    signal = truth / (truth.std(axis=0) + 1e-9) @ (np.abs(slopes) if positive else slopes)
    if criterion == "seeds":
        y = rng.poisson(np.abs(signal) + pick([0, 0.5]))
    elif wrapper:
        mean = MEANS[wrapper]((signal - signal.mean()).clip(-5, 5))
        y = {
            "poisson": lambda: rng.poisson(mean),
            "binomial": lambda: rng.binomial(1, mean),
            "gamma": lambda: rng.gamma(4, mean / 4),
            "tweedie": lambda: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
        }[criterion]()
    else:
        y = (1 + signal + rng.normal(0, pick([0.01, 0.3, 0.3, 2]), count)) * unit
    weights = rng.integers(0, 4, count) + np.eye(count)[0] if rng.random() < 0.3 else np.ones(count)
    ordered = bool(types > 1 and own_amplitude and rng.random() < 0.2)

    dense = {1: 240, 2: 16}[axes] if criterion == "squares" else {1: 30, 2: 6}[axes]
    values = np.linspace(low, high, dense if continuous else {1: 9, 2: 4}[axes]).round(3)
    grid = f"in [{low}, {high}]" if continuous else f"in {{{', '.join(map(str, values))}}}"
    limits = "".join(f" {sign} {x!r}" for sign, x in zip((">=", "<="), box) if math.isfinite(x))
    total = f"sum(trees within {RADIUS}: {'a + ' * counts} b * ({name}))"
    text = f"""objects trees; points plots;
        estimate base {">= 0" * positive}; {f"estimate a {'>= 0' * positive};" * counts}
        estimate b {"per trees.type" * own_amplitude} {limits};
        estimate s {"per trees.type" * (axes > 1)} {grid};
        fit plots.value = {wrapper}(base + {total});
        minimize {statement} weighted by plots.weight;
        {"subject to b[1] <= b[2];" * ordered}"""
    tables = {
        "trees": {"x": xy[:, 0], "y": xy[:, 1], "type": kind},
        "plots": {"x": at[:, 0], "y": at[:, 1], "value": y * 1.0, "weight": weights},
    }
    bounds = [base] * (1 + counts) + [box] * truth.shape[1]
    scan = list(itertools.product(values, repeat=axes))
    return Case(
        text, tables, criterion, columns, bounds, scan, (low, high) if continuous else None, ordered
    )
