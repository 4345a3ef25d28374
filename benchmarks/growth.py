"""The local backend on six Mount Rainier species, over several seeds. It needs --rainier."""

import spatialfit
from benchmarks.measuring import HERE, Result, once

# The least sum of squares among the annealing runs in github.com/sgraham9319/TreeGrowth (MIT).
PUBLISHED = {
    "ABAM": 1120.025,
    "CANO": 126.162,
    "PSME": 219.745,
    "THPL": 302.971,
    "TSHE": 1795.938,
    "TSME": 32.111,
}
SEEDS = 5


def run(options):
    if not options.rainier:
        print("       growth: not run; give --rainier FOLDER")
        return
    tables = {"trees": options.rainier / "objects.csv", "focal": options.rainier / "points.csv"}
    for species, published in PUBLISHED.items():
        model = spatialfit.load(HERE / "models" / "rainier_growth.sfit", set={"species": species})
        runs = [once(lambda s=s, model=model: model.fit(tables, seed=s)) for s in range(SEEDS)]
        found = [fit.objective for _, fit in runs]
        reached = [fit.to_dict()["starts_at_best"] for _, fit in runs]
        detail = (
            f"{min(found):.3f} to {max(found):.3f} over {SEEDS} seeds, published {published}; "
            f"{min(reached)} to {max(reached)} starts at the best; "
            f"at most {max(seconds for seconds, _ in runs):.1f} s"
        )
        yield Result(species, max(found) / published, "times the published best", detail, at_most=1)
