"""Model 1 with noise on up to a million objects. Each size runs in a process of its own."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import spatialfit
from benchmarks import peers
from benchmarks.measuring import HERE, Result, median_seconds

TRUTH = np.array(
    [[-0.6, -1.1, -2.1, -3.6, -5.6], [1.6, 2.6, 4.1, 6.1, 8.6], [-0.42, -0.28, -0.19, -0.14, -0.1]]
)


def simulated(objects):
    """The paper's density of objects and points, on a larger surface."""
    rng, side = np.random.default_rng(1), np.sqrt(objects * 100)
    trees, plots = (
        pd.DataFrame(rng.uniform(0, side, (count, 2)), columns=["x", "y"])
        for count in (objects, objects // 10)
    )
    trees["type"], plots["typed_noisy"] = rng.integers(1, 6, objects), 0.0
    exact = peers.residual_and_jacobian(trees, plots)[0](TRUTH.ravel())
    plots["typed_noisy"] = exact * rng.uniform(0.8, 1.2, len(plots))
    return {"trees": trees, "plots": plots}


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text(encoding="utf-8"))[1])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(objects):
    tables = simulated(objects)
    model = spatialfit.load(HERE / "models" / "test1_noisy.sfit", set={"c.step": 0.01})
    search, _ = median_seconds(lambda: len(peers.pair_search(**tables)), 3)
    seconds, status = median_seconds(lambda: model.fit(tables).status, 3)
    return {"seconds": seconds, "search": search, "gigabytes": peak_bytes() / 1e9, "status": status}


def run(options):
    found = {}
    for objects in (10_000, 100_000, 1_000_000):
        command = [sys.executable, "-m", "benchmarks.scale", str(objects)]
        found[objects] = json.loads(subprocess.check_output(command, cwd=HERE.parent))
        if found[objects]["status"] != "optimal":
            raise SystemExit(f"{objects} objects ended as {found[objects]['status']}")
    small, _, large = found.values()
    detail = f"{large['seconds']:.2f} s; the pair search {large['search']:.2f} s"
    ratio = large["seconds"] / large["search"]
    yield Result("1,000,000 objects", ratio, "times the bare pair search", detail, at_most=4)
    sizes = ", ".join(f"{x['gigabytes']:.2f} GB at {n:,}" for n, x in found.items())
    yield Result("1,000,000 objects", large["gigabytes"], "GB at the peak", sizes, at_most=2)
    times = ", ".join(f"{x['seconds']:.3f} s at {n:,}" for n, x in found.items())
    for key, word, detail in (("seconds", "time", times), ("gigabytes", "memory", sizes)):
        power = np.log(large[key] / small[key]) / np.log(100)
        unit = "as the power of size (1 is linear)"
        yield Result(f"Growth of {word}", power, unit, detail, at_most=1.1)


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
