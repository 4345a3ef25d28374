"""Reproduce Billionnet (2009) on newly simulated surfaces: python reproduce.py [FOLDER]

The draws are new, so objectives are near the paper's and not equal. Its times are from 2009.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import spatialfit

HERE = Path(__file__).parent
PUBLISHED = json.loads((HERE / "published.json").read_text(encoding="utf-8"))
MODEL1, MODEL2 = (
    spatialfit.load(HERE.parent / name / "model.sfit") for name in ("model1", "model2")
)
TEST2, TEST2_TRUTH = (spatialfit.load(HERE / name) for name in ("test2.sfit", "test2_truth.sfit"))

TYPES = ["1", "2", "3", "4", "5"]
COUNTS = [609, 1269, 1225, 1256, 641]
REACH1, REACH2 = [10, 20, 30, 40, 50], [3, 5, 6, 7, 9]
TRUTH1 = {
    "a": dict(zip(TYPES, [-0.6, -1.1, -2.1, -3.6, -5.6])),
    "b": dict(zip(TYPES, [1.6, 2.6, 4.1, 6.1, 8.6])),
    "c": dict(zip(TYPES, [-0.42, -0.28, -0.19, -0.14, -0.1])),
}
TRUTH2 = {"a": -0.029, "b": 0.15, "c": -5.12}


def surface(width, height, rng):
    trees, plots = (
        pd.DataFrame(rng.random((count, 2)) * [width, height], columns=["x", "y"])
        for count in (sum(COUNTS), 500)
    )
    trees["type"], trees["diameter"] = np.repeat(TYPES, COUNTS), rng.uniform(10, 50, len(trees))
    return {"trees": trees, "plots": plots}


def listed(estimate):
    return list(estimate.values()) if isinstance(estimate, dict) else [estimate]


def recover(name, model, truth, tables):
    fit = model.fit(tables | model.simulate(truth, tables))
    error = max(
        abs(x - y) for k in truth for x, y in zip(listed(fit.estimates[k]), listed(truth[k]))
    )
    print(f"{name}: {fit.status}, objective {fit.objective:.1e}, largest error {error:.1e}")
    if error > 1e-8:
        raise SystemExit(f"{name} was not recovered exactly")


def table(name, model, tables):
    """Print one of the paper's tables with our result under each row; return the fits."""
    print(f"\n{name}")
    fits = {}
    for row, paper in PUBLISHED[name].items():
        parts = [(-10, -7), (-7, -4), (-4, -1)] if "parts" in row else [None]
        ranges = [{"c.min": part[0], "c.max": part[1]} if part else {} for part in parts]
        runs = [model.fit(tables, set={"c.step": row.split()[0], **each}) for each in ranges]
        fits[row] = min(runs, key=lambda fit: fit.objective)
        ours = {key: sum(fit.to_dict()[key] for fit in runs) for key in ("seconds", "nodes")}
        ours |= {"objective": fits[row].objective}
        ours |= {key: listed(value) for key, value in fits[row].estimates.items()}
        print(f"  step {row} ({fits[row].status})")
        for who, found in (("paper", paper), ("ours", ours)):
            print(f"    {who:6}objective {found['objective']:7.2f}", end="")
            print(f"  {found['seconds']:7.2f} s  {found['nodes']:4} nodes")
        for key in "abc":
            sides = [" ".join(f"{x:8.4f}" for x in found[key]) for found in (paper, ours)]
            print(f"    {key}  paper {sides[0]}   ours {sides[1]}")
    return fits


def power_curve(axes, estimates, kind, reach, **style):
    d = np.linspace(reach / 50, reach, 200)
    a, b, c = (estimates[key][kind] for key in "abc")
    axes.plot(d, a + b * d**c, **style)


def bell(axes, k):
    d, height = np.linspace(0, REACH2[k], 200), [5, 10, 15, 20, 30][k]
    axes.plot(
        d, (5 + 10 * k) / 35 * np.exp(-(d**2) / (0.4 * height)), f"C{k}", label=f"type {k + 1}"
    )


def draw(path, test1, test2, model2):
    figure = Figure((13, 10.5), layout="constrained")
    panels = dict(zip([2, 3, 5, 6, 7, 8, 9, 10, 11], figure.subplots(3, 3).ravel()))
    for k, kind in enumerate(TYPES):
        power_curve(panels[2], TRUTH1, kind, REACH1[k], label=f"type {kind}")
        bell(panels[7], k)
        if k % 2 == 0:
            bell(panels[10], k)
            power_curve(panels[10], test2["0.1"].estimates, kind, REACH2[k], color=f"C{k}", ls="--")
    for size in range(10, 51, 10):
        d = np.linspace(1, ((0.01 + 0.029 * size**1.32) / (0.15 * size)) ** (-size / 5), 200)
        panels[3].plot(
            d, -0.029 * size**1.32 + 0.15 * size * d ** (-5.12 / size), label=f"D = {size}"
        )
    for number, fits, reach in ((6, test1, 50), (9, test2, 9)):
        for step, line in (("0.1", "-"), ("0.01", "--")):
            power_curve(
                panels[number], fits[step].estimates, "5", reach, ls=line, label=f"step {step}"
            )
    titles = {
        2: "Model 1, true curves",
        3: "Model 2, true curves",
        5: "Test 1",
        6: "Test 1, type 5 at two steps",
        7: "Test 2, true curves",
        8: "Test 2",
        9: "Test 2, type 5 at two steps",
        10: "Test 2, true and fitted (dashed)",
        11: "Model 2",
    }
    for number, axes in panels.items():
        axes.set(
            title=f"Figure {number}: {titles[number]}", xlabel="Distance (m)", ylabel="Influence"
        )
        if fits := {5: test1, 8: test2, 11: model2}.get(number):
            points = fits["0.1"].fitted
            axes.scatter(points.measured, points.fitted, s=8, alpha=0.6)
            axes.axline((points.measured.mean(),) * 2, slope=1, color="black", linewidth=0.8)
            axes.set(xlabel="Measured", ylabel="Predicted")
        else:
            axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main(folder):
    rng = np.random.default_rng(2009)
    first, second = surface(1000, 500, rng), surface(200, 100, rng)
    print("Without noise, at step 0.01")
    recover("  Test 1", MODEL1, TRUTH1, first)
    recover("  Model 2", MODEL2, TRUTH2, first)
    noisy = {"noise": "uniform:0.2", "seed": 1}
    test1 = table("Table 1", MODEL1, first | MODEL1.simulate(TRUTH1, first, **noisy))
    test2 = table("Table 2", TEST2, second | TEST2_TRUTH.simulate({}, second))
    model2 = table("Table 3", MODEL2, first | MODEL2.simulate(TRUTH2, first, **noisy))
    folder.mkdir(parents=True, exist_ok=True)
    draw(folder / "figures.png", test1, test2, model2)
    print(f"\nThe plots are in {folder / 'figures.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/paper"))
