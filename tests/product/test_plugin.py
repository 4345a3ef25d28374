"""The example plugin, installed by pip into a scratch folder and used from the command line."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.sparse import load_npz
from scipy.special import k0
from support import small


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """A function that runs the command line with the plugin installed, and returns its output."""
    target = tmp_path_factory.mktemp("plugin")
    install = [
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
    ]
    subprocess.run([sys.executable, "-m", *install, small.ROOT / "examples" / "plugin"], check=True)

    def run(*words):
        environment = os.environ | {"PYTHONPATH": str(target)}
        done = subprocess.run(
            [sys.executable, "-m", "spatialfit", *words],
            env=environment,
            capture_output=True,
            text=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_a_package_adds_a_backend_a_form_a_function_and_a_writer(command, project):
    assert "ok    absolute/either-sign" in command("backends", "--test", "scipy")
    assert "diffusion(d, scale) = bessel_k0(d / scale)" in command("forms")

    d = small.distances()
    small.plots().assign(value=(2.5 * k0(d / 6.3) * (d <= 20)).sum(axis=1)).to_csv("plots.csv")
    text = """estimate b in [0, 9]; estimate s in [1, 20];
        fit plots.value = sum(trees within 20: b * diffusion(distance, s));"""
    (project / "model.sfit").write_text(small.TABLES + text, encoding="utf-8")
    result = json.loads(command("fit", "model.sfit", "--json"))
    assert result["estimates"] == pytest.approx({"b": 2.5, "s": 6.3})
    assert result["proven"] is None
    assert any("plugin function 'bessel_k0'" in warning for warning in result["warnings"])

    command("compile", "model.sfit", "-o", "a.npz")
    assert np.isfinite(load_npz(project / "a.npz").sum())


def test_a_package_adds_a_criterion_that_is_proven_over_a_range(command, project):
    (project / "model.sfit").write_text(
        small.TEXT.replace(" step 1", "") + "minimize huber(0.3);", encoding="utf-8"
    )
    result = json.loads(command("fit", "model.sfit", "--json"))

    def residual(x):
        return small.design(x[3:]) @ x[:3] - small.plots().value.values

    peer = least_squares(residual, [1, 2, -1, 5, 5], loss="soft_l1", f_scale=0.3, ftol=1e-14)
    assert (result["backend"], result["proven"]) == ("builtin", "range")
    assert result["objective"] == pytest.approx(2 * peer.cost, rel=1e-8)
    assert result["std_errors"]["base"] > 0
