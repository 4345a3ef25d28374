import math
from importlib.metadata import EntryPoint

import numpy as np
import pytest

import spatialfit
from spatialfit.language import operations
from spatialfit.language.analysis import analyse
from spatialfit.language.printing import show
from spatialfit.language.sources import make_source

X = [0.1, 0.7, 1.3, 2.9]


def values(right, before=""):
    model = spatialfit.loads(f"points p; {before} fit 0 = {right};")
    return list(model.fit(p={"x": X}).fitted.fitted)


@pytest.mark.parametrize("name", ["tan", "tanh", "atan", "atan2", "erf", "erfc", "lgamma"])
def test_values_and_derivatives_match_the_standard_library(name):
    direct = getattr(math, name)
    extra = [-0.4] if name == "atan2" else []
    call = f"{name}({', '.join(['p.x', *map(str, extra)])})"
    assert values(call) == pytest.approx([direct(x, *extra) for x in X], rel=1e-13)
    args = np.array([0.8, *extra])
    for i, step in enumerate(1e-6 * np.eye(len(args))):
        slope = (direct(*args + step) - direct(*args - step)) / 2e-6
        assert operations.function(name).partial(i, args, direct(*args)) == pytest.approx(slope)


def test_a_form_or_a_plugin_overrides_a_built_in_function(monkeypatch):
    assert values("erf(p.x)", "form erf(x) = 2 * x;") == [2 * x for x in X]
    plugins = {"tanh": EntryPoint("tanh", "numpy:square", "spatialfit.functions")}
    monkeypatch.setattr(operations, "registered", lambda kind: plugins)
    monkeypatch.setattr(operations, "load_plugin", lambda kind, name: plugins[name].load())
    assert values("tanh(p.x)") == pytest.approx(np.square(X))


@pytest.mark.parametrize(
    "text",
    [
        "sum(o within 3 nearest 2 where o.a > 1: atan2(o.a, bearing))",
        "integral(o within 3: o.a * exp(-distance))",
        "mean(o: o.a)",
        "mean(o within 3: o.a * distance weighted by o.w * exp(-distance))",
    ],
)
def test_totals_print_as_they_were_written(text, tmp_path):
    model = analyse(make_source("m", f"objects o; points p; fit 0 = {text};"), tmp_path)
    assert show(model.prediction) == text
