"""Proofs over whole ranges and under other criteria, in local runs. Tables are loaded first."""

import pandas as pd

from benchmarks.growth import PUBLISHED
from benchmarks.measuring import HERE, surface
from benchmarks.speed import forest, in_local_runs, proof


def run(options):
    def table(name):
        return pd.read_csv(HERE / "data" / f"{name}.csv")

    surveys = surface() | {"plots": table("surface1_surveys")}
    traps = {"trees": table("traps_trees"), "plots": table("traps_plots")}
    for title, name, tables, most in (
        ("Test 1, whole range", "test1_range", surface(), 0.93),
        ("Test 1, absolute", "test1_absolute", surface(), 20),
        ("Five scales, Poisson", "counts_five_scales", surveys, 20),
        ("Five scales, binomial", "presence_five_scales", surveys, 20),
        ("Seed shadow, whole range", "seed_shadow_range", traps, 20),
        ("Twenty classes of either sign, step 0.01", "twenty_unbounded", surface(), 100),
    ):
        yield in_local_runs(title, proof(name, tables), most, rounds=9 if most < 1 else 3)
    if not options.rainier:
        print("       Rainier growth: not run; give --rainier FOLDER")
        return
    for species in PUBLISHED:
        work = proof("rainier_growth_tweedie", forest(options.rainier), species=species)
        yield in_local_runs(f"Rainier growth, tweedie(1.5), {species}", work, 300, rounds=1)
        work = proof("rainier_crowding_range", forest(options.rainier), species=species)
        yield in_local_runs(f"Rainier crowding, whole range, {species}", work, 25, rounds=1)
