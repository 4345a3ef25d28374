"""Fit the demo with SciPy's local optimiser from two guesses, to show its two valleys."""

from pathlib import Path

import pandas as pd
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from simulate import TRUTH, nitrogen

HERE = Path(__file__).parent
BOUNDS = ([-float("inf"), 0, 0, 1, 1], [float("inf"), 20, 20, 15, 15])
GUESSES = {"leaves fall near": [2, 1, 1, 3, 6], "leaves fall far": [2, 1, 1, 6, 3]}

trees, cores = pd.read_csv(HERE / "trees.csv"), pd.read_csv(HERE / "cores.csv")
distance = cdist(cores[["x", "y"]], trees)
for guess, start in GUESSES.items():
    end = least_squares(lambda v: nitrogen(distance, *v) - cores.nitrogen, start, bounds=BOUNDS)
    values = ", ".join(f"{name} {value:.2f}" for name, value in zip(TRUTH, end.x, strict=True))
    print(f"{guess}: converged {end.success}, sum of squares {2 * end.cost:.2f}\n  {values}")
