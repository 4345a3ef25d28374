"""Random models of the kinds on which floating point invites a false proof.

Each comes with the objective of a real fit, found without spatialfit and in a form that is safe:
centred, in logarithms, from unmerged cells or from a closed form. No bound may pass it.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

import spatialfit
from support.landscapes import centres, write_raster


@dataclass
class Hazard:
    text: str
    tables: dict
    reachable: float
    provable: bool  # whether a fit must also be proven
    objective_at: object = None  # from a fit's estimates, where pairs may have been merged
    branches: bool = True  # whether method=branch applies

    def fit(self, **options):
        return spatialfit.loads(self.text).fit(self.tables, options=options)


def _scattered(rng, count, low, high):
    return {axis: rng.uniform(low, high, count) for axis in "xy"}


def _apart(points, objects):
    return np.hypot(*(points[axis][:, None] - objects[axis] for axis in "xy"))


def _line_fit(column, y):
    """The least squares of y on an intercept and a column of any size."""
    design = np.column_stack([np.ones(len(y)), column / (np.abs(column).max() or 1)])
    return float(np.square(y - design @ np.linalg.lstsq(design, y)[0]).sum())


def _logistic_deviance(predictor, y):
    return 2 * np.logaddexp(0, (1 - 2 * y) * predictor).sum(axis=-1)


def twin_stems(rng, folder):
    """Each species has a stem beside a dead tree, where its column is 1e8 to 1e16."""
    trees, plots = _scattered(rng, 300, 0, 60), _scattered(rng, 150, 0, 60)
    species = np.arange(300) % 2
    trees["x"][:2], trees["y"][:2] = plots["x"][:2] + 10.0 ** -rng.integers(2, 5), plots["y"][:2]
    apart = _apart(plots, trees)
    columns = (apart**-4 * (apart <= 10)) @ np.eye(2)[species]
    alive = 1.0 * (rng.random(150) < special.expit(2 - columns @ [3, 6]))
    best = optimize.minimize(
        lambda x: _logistic_deviance(x[0] + columns @ x[1:], alive),
        [2, -3, -6],
        method="Nelder-Mead",
        bounds=[(None, None), (-100, 100), (-100, 100)],
        options={"xatol": 1e-6, "fatol": 1e-10},
    )
    text = f"""objects t; points p; estimate a; minimize binomial;
        estimate b per t.species {rng.choice(["in [-100, 100]", "<= 0", ""])};
        fit p.v = logistic(a + sum(t within 10: b / distance^4));"""
    tables = {"t": trees | {"species": species}, "p": plots | {"v": alive}}
    return Hazard(text, tables, best.fun, provable=True)


def trend_in_utm(rng, folder, degree=None):
    """Powers of raw coordinates are dependent to the last digit, or nearly so."""
    degree, side = degree or rng.integers(1, 4), rng.choice([1e3, 1e4])
    plots = _scattered(rng, 100, 0, side)
    raw = {"x": plots["x"] + 5e5, "y": plots["y"] + 5.2e6}
    east, north = (raw["x"] - 5e5) / side - 0.5, (raw["y"] - 5.2e6) / side - 0.5
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    design = np.column_stack([east**i * north**j for i, j in powers])
    y = 5 + design @ rng.normal(0, 5, len(powers)) + rng.normal(0, 0.3, 100)
    text = "points p;" + "".join(f"estimate c{i}{j};" for i, j in powers)
    text += "fit p.v = " + " + ".join(f"c{i}{j} * p.x^{i} * p.y^{j}" for i, j in powers) + ";"
    return Hazard(text, {"p": raw | {"v": y}}, np.linalg.lstsq(design, y)[1][0], degree == 1)


def decay_by_year(rng, folder):
    """A fast fall and a slow rise make two valleys. In the first, the kernel is below 1e-200."""
    year = rng.integers(1990, 2021, 120).astype(float)
    age, fall = year - 1990, rng.uniform(5, 9)
    y = 2 + fall * np.exp(-0.6 * age) + 0.1 * age + rng.normal(0, 0.3, 120)
    step = rng.choice(["", "step 0.02"])
    rates = np.linspace(-0.05, 0.31, 19 if step else 361)
    columns = [x for rate in rates if np.cov(x := np.exp(-rate * age), y)[0, 1] > 1e-9]
    text = f"""points p; estimate a; estimate b >= 0; estimate c in [-0.05, 0.31] {step};
        fit p.v = a + b * exp(-c * p.year);"""
    best = min(_line_fit(column, y) for column in columns)
    return Hazard(text, {"p": {"year": year, "v": y}}, best, provable=False)


def saturated_ring(rng, folder):
    """With few trees, a narrow ring's column spans hundreds of decades, and any of them may fit."""
    trees, plots = _scattered(rng, 3, 0, 100), _scattered(rng, 30, 0, 100)
    apart, y = _apart(plots, trees), 1.0 * (np.arange(30) % 5 < 2)
    sizes = 10.0 ** np.arange(-1, 100, 0.5)
    amplitudes, intercepts = np.r_[sizes, -sizes][:, None], np.linspace(-1.5, 0.5, 11)

    def fitted(peak, s):
        column = (np.exp(-0.5 * ((apart - peak) / s) ** 2) * (apart <= 30)).sum(axis=1)
        return _logistic_deviance(intercepts[:, None, None] + amplitudes * column, y).min()

    best = min(itertools.starmap(fitted, itertools.product(range(0, 31, 6), (0.2, 1, 4))))
    text = """objects t; points p; estimate a; estimate b; minimize binomial;
        estimate peak in [0, 30] step 6; estimate s in {0.2, 1, 4};
        fit p.v = logistic(a + sum(t within 30: b * gaussian(distance - peak, s)));"""
    return Hazard(text, {"t": trees, "p": plots | {"v": y}}, best, provable=False)


def _on_raster(cover, plots, folder):
    """The raster's file, and the distances (points, cells) to its centres."""
    apart = _apart(plots, dict(zip("xy", centres(cover.shape))))
    return write_raster(folder / "land.tif", cover.astype("uint8")), apart


def far_class(rng, folder):
    """No site is near the class, so its share of a narrow kernel is 1e-20 or less."""
    plots, x = _scattered(rng, 20, 380, 420), centres((80, 80))
    cover = (np.hypot(x[0] - 400, x[1] - 400) > rng.uniform(150, 250)) & (rng.random(6400) < 0.3)
    land, apart = _on_raster(cover.reshape(80, 80), plots, folder)

    def share(s):
        weights = np.exp(-0.5 * (apart / s) ** 2) * (apart <= 300)
        return weights @ cover / weights.sum(axis=1)

    truth = share(rng.choice([15, 20, 30]))
    y = 2 + 2 * truth / truth.max() + rng.normal(0, 0.1, 20)
    text = """objects land; points p; estimate a; estimate b; estimate s in [10, 200] step 5;
        fit p.v = a + b * mean(land within 300: land.value == 1
            weighted by gaussian(distance, s));"""
    best = min(_line_fit(share(s), y) for s in range(10, 201, 5))
    tables = {"land": land, "p": plots | {"v": y}}
    return Hazard(
        text, tables, best, True, lambda x: np.square(y - x["a"] - x["b"] * share(x["s"])).sum()
    )


def narrow_ring(rng, folder):
    """A ring far thinner than a cell, among widths that merged cells would hold with ease."""
    plots, cover = _scattered(rng, 20, 300, 500), rng.random((80, 80)) < 0.4
    land, apart = _on_raster(cover, plots, folder)
    near = [row[(row <= 200) & cover.ravel()] for row in apart]

    def ring(peak, s):
        return np.array([100 * np.exp(-0.5 * ((row - peak) / s) ** 2).sum() for row in near])

    y = 2 + ring(20 * rng.integers(3, 10), 0.1) / 200 + rng.normal(0, 0.2, 20)
    text = """objects land; points p; estimate a; estimate b;
        estimate peak in [0, 200] step 20; estimate s in [0.1, 2000.1] step 200;
        fit p.v = a + integral(land within 200 where land.value == 1:
            b * gaussian(distance - peak, s));"""
    grid = itertools.product(range(0, 201, 20), 0.1 + 200 * np.arange(11))
    best = min(_line_fit(ring(*values), y) for values in grid)

    def objective_at(x):
        return np.square(y - x["a"] - x["b"] * ring(x["peak"], x["s"])).sum()

    return Hazard(text, {"land": land, "p": plots | {"v": y}}, best, False, objective_at)


def shapes(rng, folder):
    """Rectangles or level lines, near the sites or far off. A Gaussian's integral is known."""
    import geopandas
    import shapely

    plots, is_area = _scattered(rng, 20, 0, 200), rng.random() < 0.5
    west, south = rng.choice([0, 260]) + 60.0 * np.arange(4), rng.uniform(0, 150, 4)
    east, north = west + rng.uniform(10, 55, 4), south + is_area * rng.uniform(10, 80, 4)
    corners = zip(west, south, east, north)
    parts = [shapely.box(*c) if is_area else shapely.LineString([c[:2], c[2:]]) for c in corners]

    def across(at, low, high, s):
        first, last = ((side - at[:, None]) / (s * 2**0.5) for side in (low, high))
        first, last = np.where(last < 0, [-last, -first], [first, last])  # erfc keeps far tails
        return s * (np.pi / 2) ** 0.5 * (special.erfc(first) - special.erfc(last))

    def column(s):
        level = np.exp(-0.5 * ((plots["y"][:, None] - south) / s) ** 2)
        height = across(plots["y"], south, north, s) if is_area else level
        return (across(plots["x"], west, east, s) * height).sum(axis=1)

    truth, step = column(rng.uniform(20, 80)), rng.choice(["", "step 10"])
    y = 1 + 3 * truth / truth.max() + rng.normal(0, 0.1, 20)
    text = f"""objects land; points p; estimate a; estimate b; estimate s in [20, 120] {step};
        fit p.v = a + b * integral(land: gaussian(distance, s));"""
    best = min(_line_fit(column(s), y) for s in np.linspace(20, 120, 11 if step else 201))
    tables = {"land": geopandas.GeoDataFrame(geometry=parts), "p": plots | {"v": y}}
    return Hazard(
        text, tables, best, True, lambda x: np.square(y - x["a"] - x["b"] * column(x["s"])).sum()
    )


def empty_sum(rng, folder):
    """A lone plot's sum has the logarithm -inf. With no weight or no count, it still fits."""
    trees, plots = _scattered(rng, 300, 0, 60), _scattered(rng, 30, 5, 55)
    plots["x"][0] = 75
    near = (_apart(plots, trees) <= 9).sum(axis=1)
    right, counts = "a + b * log(sum(t within r: 1))", rng.poisson(5 * near) * 1.0
    if rng.random() < 0.5:
        ending, best = f"exp({right}); minimize poisson", 2 * special.kl_div(counts, 5 * near).sum()
    else:
        ending = f"{right}; minimize squares weighted by p.w"
        best = _line_fit(np.log(near[1:]), counts[1:])
    text = (
        f"objects t; points p; estimate a; estimate b; estimate r in [1, 20]; fit p.v = {ending};"
    )
    tables = {"t": trees, "p": plots | {"v": counts, "w": 1.0 * (near > 0)}}
    return Hazard(text, tables, best, provable=False, branches=False)


def stray_seed(rng, folder):
    """One seed lies so far out that the best shadow's mean there is rounded to 0."""
    x = np.r_[rng.uniform(0, 6, 60), rng.uniform(56, 70)]
    seeds = np.r_[rng.poisson(20000 * np.exp(-((x[:-1] / 2) ** 2))), 1.0]
    log_mean = special.log_softmax(-((x / 2) ** 2)) + np.log(seeds.sum())
    best = 2 * (special.xlogy(seeds, seeds) - seeds * log_mean).sum()
    text = """objects t; points p; estimate b >= 0; estimate s in {1, 2, 5, 6}; minimize poisson;
        fit p.v = sum(t: b * exp(-(distance / s)^2));"""
    tables = {"t": {"x": [0.0], "y": [0.0]}, "p": {"x": x, "y": 0 * x, "v": seeds}}
    return Hazard(text, tables, best, provable=False)


KINDS = [
    twin_stems,
    trend_in_utm,
    decay_by_year,
    saturated_ring,
    far_class,
    narrow_ring,
    shapes,
    empty_sum,
    stray_seed,
]
