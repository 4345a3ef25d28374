"""A small survey of trees, for the tests of effects and of intervals around predictions."""

import numpy as np
import pandas as pd

import spatialfit

HEAD = "objects trees; points plots; estimate a; estimate b; "
SCALE = HEAD + "estimate s in [1, 12];"
SUM = "sum(trees within 20: b * exp(-distance / s))"


class TreeSurvey:
    """60 plots among 200 trees."""

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)
        trees, plots = self.rng.uniform(0, 100, (200, 2)), self.rng.uniform(0, 100, (60, 2))
        self.trees = pd.DataFrame(trees, columns=["x", "y"]).assign(type=np.arange(200) % 2)
        self.plots = pd.DataFrame(plots, columns=["x", "y"]).assign(stand=np.arange(60) % 6)
        self.distances = np.linalg.norm(plots[:, None] - trees, axis=2)
        self.noise = self.rng.normal(size=60)

    def crowding(self, scale):
        return (np.exp(-self.distances / scale) * (self.distances <= 20)).sum(axis=1)

    def fit(self, text, v):
        """A fit to the response `v`, without the time that a proof over the range takes."""
        tables = {"trees": self.trees, "plots": self.plots.assign(v=v)}
        return spatialfit.loads(text).fit(tables, options={"effort": 0})


def codes(fit):
    return [diagnostic.code for diagnostic in fit.diagnostics]
