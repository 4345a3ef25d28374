"""The bound on the error of merged pairs, against unmerged sums and independent integrals."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.special import erfc
from support.landscapes import PairedModel, write_raster

from spatialfit.compiler.columns import term_columns
from spatialfit.compiler.products import multiply_out
from spatialfit.compiler.terms import collect_terms
from spatialfit.geometry import edges
from spatialfit.geometry.quadrature import enclosure, integration, rule
from spatialfit.geometry.quadrature.panels import Panels
from spatialfit.language import rectangles
from spatialfit.language.operations import function
from spatialfit.proof.integration import integration_error

RNG = np.random.default_rng(21)
COVER = (RNG.random((8, 8)) * 2).astype("uint8").repeat(10, 0).repeat(10, 1)
COVER[:3, :3] = 2  # far from all the points
HEIGHT = RNG.normal(1, 1, (80, 80))
POINTS = {"x": RNG.uniform(300, 500, 6), "y": RNG.uniform(300, 500, 6)}
POINTS["size"] = RNG.uniform(1, 2, 6)
BELL = "gaussian(distance, s)"
SHARE = f"mean(land within 300: land.value == 1 weighted by {BELL})"
SCALE, SHAPE = "estimate s in [10, 400];", "estimate s in [40, 200]; estimate k in [0.5, 3];"
MODELS = {
    f"integral(land within 300: land.band2 * {BELL}) / s^2": "estimate s in [3, 1e6];",
    SHARE: SCALE,
    f"mean(land: land.value == 2 weighted by {BELL})": "estimate s in [15, 400];",
    f"log(integral(land within 300: {BELL}))": SCALE,
    f"exp(integral(land within 300: land.band2 * {BELL}) / s^2 / 3)": SCALE,
    f"{SHARE} * mean(land within 200: land.band2 weighted by exp(-k * distance / 60))": SHAPE,
    f"sqrt({SHARE} + 1) * p.size + max({SHARE}, 0.3)^3 + tanh({SHARE})": SCALE,
    "mean(land within 300: land.band2 weighted by exponential_power(distance, s, k))": SHAPE,
    "integral(land within 300: dispersal_2dt(distance, (s * p.size)^2, 2))": SCALE,
    "integral(land within 300: erfc(distance / s) * (distance > 55))": "estimate s in [60, 400];",
    "integral(land within 300: gaussian(distance - s, 25))": SCALE,
    "integral(land: exponential(distance, 90) * (2 + cos(2 * bearing - s)))": SCALE,
    "integral(land: exponential(distance, 90) * exp(s / 900 * sin(bearing)))": SCALE,
    "integral(land within 300: linear_taper(distance, s) * distance)": "estimate s in [90, 99];",
}


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("raster") / "land.tif", [COVER, HEIGHT])


def whole_term(model):
    """The prediction as one term, with all the estimates for its axes."""
    problem = model.problem
    terms = collect_terms(problem, multiply_out(problem.model.prediction, frozenset()))
    axes = tuple(range(len(problem.parameters)))
    return replace(terms[0], axes=axes, pieces=sum((term.pieces for term in terms), ()))


def columns(model, grids):
    return term_columns(model.problem, whole_term(model), grids)


def bound(model, low, high=None):
    return integration_error(model.problem, whole_term(model), low, high or low)


def unmerged(right, land, estimates):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(integration, "choose_panels", lambda *_: None)
        return PairedModel(right, land, POINTS, estimates)


def crudely(patch, order=None):
    """Accept panels whose error is large enough to be measured; or one panel of this `order`."""
    patch.setattr(integration, "_TARGET", 1e-4)
    patch.setattr(integration, "_ACCEPTED", np.inf)
    patch.setattr(integration, "_DIVERGENT", np.inf)
    if order:

        def one_panel(kernels, trials, domain, *_):
            return Panels(np.array([0, domain.end]), np.array([order]), np.array([False]))

        patch.setattr(integration, "choose_panels", one_panel)


def spread(model, count):
    lower, upper = model.problem.parameters.lower, model.problem.parameters.upper
    return {i: np.geomspace(*ends, count) for i, ends in enumerate(zip(lower, upper))}


@pytest.mark.parametrize("right", MODELS)
def test_the_bound_holds_at_each_row_and_is_small(land, right, monkeypatch):
    model, exact = (
        PairedModel(right, land, POINTS, MODELS[right]),
        unmerged(right, land, MODELS[right]),
    )
    grids = spread(model, 7 if MODELS[right] == SHAPE else 25)
    true, allowed = columns(exact, grids), bound(model, grids)
    assert bound(exact, grids) is None
    assert (np.abs(columns(model, grids) - true) <= allowed + 4e-15 * np.abs(true)).all()
    assert (np.hypot.reduce(allowed) <= 4e-10 * np.hypot.reduce(true)).all()

    crudely(monkeypatch)
    crude = PairedModel(right, land, POINTS, MODELS[right])
    missed = np.abs(columns(crude, grids) - true) - 4e-15 * np.abs(true)
    assert (missed <= bound(crude, grids)).all()
    # On a wide cell it holds for all the values inside.
    low, high = ({i: x[[at]] for i, x in grids.items()} for at in (1, -2))
    assert (missed[(slice(None), *[slice(1, -1)] * len(grids))] <= bound(crude, low, high)).all()


def test_a_narrow_ring_is_not_merged_away(land):
    right = "integral(land within 300: gaussian(distance - peak, s))"
    estimates = "estimate peak in [0, 300] step 20; estimate s in [0.1, 10000] step 200;"
    assert bound(PairedModel(right, land, POINTS, estimates), {0: [0.0], 1: [1.0]}) is None


@pytest.mark.parametrize(
    "body", ["gaussian(distance - s, 0.5)", "distance < s", "abs(distance - s)", "bearing * s"]
)
def test_the_bound_holds_where_the_panels_do_not_suit_the_kernel(land, body, monkeypatch):
    right, grids = f"integral(land within 300: {body})", {0: np.linspace(10, 290, 15)}
    true = columns(unmerged(right, land, SCALE), grids)
    crudely(monkeypatch, order=6)
    if "bearing" in body:
        one_panel = integration.choose_panels
        monkeypatch.setattr(
            integration, "choose_panels", lambda *x: replace(one_panel(*x), directions=5)
        )
    model = PairedModel(right, land, POINTS, SCALE)
    missed = np.abs(columns(model, grids) - true)
    assert missed.max() > 100 and (missed <= bound(model, grids)).all()


def test_the_bound_is_near_the_true_error_of_a_crude_rule(land, monkeypatch):
    """One node for the two ends of an interval misses nearly the most that one can."""
    cells = np.zeros((80, 80))
    cells[40, [40, 69]] = 1
    path = write_raster(land.with_name("two.tif"), cells)
    crudely(monkeypatch, order=1)
    monkeypatch.setattr("spatialfit.geometry.quadrature.merging._KEPT_FOR_A_NODE", 0)
    right = "integral(land within 290: land.value * (distance / s)^2)"
    model = PairedModel(right, path, {"x": [405], "y": [395]}, SCALE)
    grids = {0: np.array([290.0])}
    missed = 100 - columns(model, grids)
    assert missed == pytest.approx(50) and missed <= bound(model, grids) <= 3.5 * missed


def test_a_condition_between_the_probes_is_not_lost(land, monkeypatch):
    right = "integral(land within 300: if abs(distance - 123.4) < 0.05 then s else 0)"
    grids = {0: np.array([10.0])}
    true = columns(unmerged(right, land, SCALE), grids)
    assert true.any() and columns(PairedModel(right, land, POINTS, SCALE), grids) == pytest.approx(
        true
    )
    smooth = right.replace("abs(distance - 123.4) < 0.05", "(distance - 123.4)^2 < 0.0025")
    assert columns(PairedModel(smooth, land, POINTS, SCALE), grids) == pytest.approx(true)
    square = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 800, 800)])
    ring = columns(PairedModel(smooth, square, POINTS, SCALE), grids)
    assert ring == pytest.approx(10 * 2 * np.pi * 123.4 * 0.1, rel=1e-8)
    # If the panels miss it, the ring's nodes are dropped, and no column is vouched for.
    crudely(monkeypatch, order=2)
    model = PairedModel(f"{smooth} + s", square, POINTS, SCALE)
    assert np.isinf(bound(model, grids)).all()


def test_a_divisor_that_may_be_zero_gives_no_bound(land):
    right = f"1 / (integral(land within 300: {BELL}) - 40000)"
    model = PairedModel(right, land, POINTS, SCALE)
    assert np.isinf(bound(model, {0: [50.0]}, {0: [120.0]})).all()
    assert np.isfinite(bound(model, {0: [200.0]}, {0: [220.0]})).all()


BOXES = (
    np.sort(RNG.uniform(0, 90, (9, 2, 2)), axis=1)
    + 100 * np.array(np.divmod(range(9), 3)).T[:, None]
)
FIELDS = gpd.GeoDataFrame(geometry=shapely.box(*(BOXES + 250).reshape(9, 4).T))
SIDES = FIELDS.set_geometry(FIELDS.boundary)


def along(axis, s):
    """A Gaussian's integrals across the boxes, and values at their sides: (points, boxes, s)."""
    x = (BOXES[None, :, :, axis, None] + 250 - POINTS["xy"[axis]][:, None, None, None]) / s / 2**0.5
    a, b = x[:, :, 0], x[:, :, 1]
    across = np.where(a > 0, erfc(a) - erfc(b), erfc(-b) - erfc(-a)) * s * (np.pi / 2) ** 0.5
    return across, np.exp(-(x**2)).sum(axis=2)


def shape_errors(shapes):
    """How far a Gaussian's integrals are from their closed form, the bound, and the integrals."""
    model = PairedModel(f"integral(land: {BELL})", shapes, POINTS, "estimate s in [4, 900];")
    grids = spread(model, 30)
    (east, east_sides), (north, north_sides) = along(0, grids[0]), along(1, grids[0])
    true = (east * north if shapes is FIELDS else east * north_sides + north * east_sides).sum(1)
    return np.abs(columns(model, grids) - true) - 2e-14 * true, bound(model, grids), true


@pytest.mark.parametrize("shapes", [FIELDS, SIDES], ids=["polygons", "lines"])
def test_shapes_against_closed_forms(shapes, monkeypatch):
    missed, allowed, true = shape_errors(shapes)
    assert (missed <= allowed).all()
    assert (np.hypot.reduce(allowed) <= 1e-10 * np.hypot.reduce(true)).all()
    with monkeypatch.context() as patch:  # the bound rests on the rule along the edges
        patch.setattr(edges, "_RULE_ERROR", 1e-3)
        missed, allowed, _ = shape_errors(shapes)
        assert (missed > allowed).any()
    crudely(monkeypatch)
    missed, allowed, true = shape_errors(shapes)
    assert (missed <= allowed).all() and (missed / true).max() > 1e-9


def test_the_allowance_for_rounded_moments_is_needed(land, monkeypatch):
    right = "integral(land within 300: land.band2 * s)"
    model, grids = PairedModel(right, land, POINTS, SCALE), {0: np.array([16.0])}
    missed = np.abs(columns(model, grids) - columns(unmerged(right, land, SCALE), grids))
    assert (missed <= bound(model, grids)).all()
    monkeypatch.setattr(enclosure, "MOMENT_ROUNDING", 0)
    assert (missed > bound(model, grids)).any()


def test_the_allowance_for_rounded_nodes_is_needed(monkeypatch):
    """Far away, a node's distance keeps few digits of its place in a thin ring."""
    line = gpd.GeoDataFrame(geometry=[shapely.LineString([(2.0**30, 0), (2.0**30 + 3, 0)])])
    crudely(monkeypatch)
    ends = np.array([0, 2.0**30 - 1, 2.0**30 + 4])
    panels = Panels(ends, np.array([2, 2]), np.zeros(2, bool))
    monkeypatch.setattr(integration, "choose_panels", lambda *_: panels)
    right = "integral(land: (distance - 1073741824)^2 * s)"
    model, grids = PairedModel(right, line, {"x": [0], "y": [0]}, SCALE), {0: np.array([16.0])}
    missed = np.abs(columns(model, grids) - 16 * 9)
    assert missed <= bound(model, grids)
    monkeypatch.setattr(enclosure, "NODE_ROUNDING", 0)
    assert missed > bound(model, grids)


def test_the_allowances_for_directions_and_for_edges_at_kinks_are_needed(land, monkeypatch):
    right, grids = "integral(land within 200: exp(s * cos(bearing)))", {0: np.array([1.0])}
    estimate = "estimate s in [0.5, 1];"
    true = columns(unmerged(right, land, estimate), grids)
    buffer = PairedModel("integral(land within r: 1)", FIELDS, POINTS, "estimate r in {90, 150};")
    assert bound(buffer, {0: [90.0]}).max() < 1e-8
    monkeypatch.setattr(rule, "_AT_THE_EDGE", 0)
    assert bound(buffer, {0: [90.0]}).max() > 1

    crudely(monkeypatch)
    monkeypatch.setattr("spatialfit.geometry.quadrature.smoothness.directions_needed", lambda *_: 3)
    model = PairedModel(right, land, POINTS, estimate)
    missed = np.abs(columns(model, grids) - true)
    assert (missed <= bound(model, grids)).all()
    monkeypatch.setattr(enclosure, "_LEBESGUE", 0)
    assert (missed > bound(model, grids)).any()


COMPLEX = {"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power}
UNARY = ["neg", "exp", "log", "log10", "sqrt", "cos", "sin", "tan", "tanh", "atan", "erf", "erfc"]


@pytest.mark.parametrize("name", [*COMPLEX, *UNARY, -3, -1, 0, 2, 5])
def test_rectangles_hold_sampled_values(name):
    rng = np.random.default_rng(3)
    low = rng.normal(0.5, 2, (2, 400, 1))
    width, height = rng.exponential(0.5, (2, 2, 400, 1)) ** 2 * (rng.random((2, 2, 400, 1)) > 0.2)
    across, up = rng.uniform(-0.2, 1.2, (2, 2, 400, 60)).clip(0, 1)
    z, args = low + width * across + 1j * height * (2 * up - 1), list(zip(low, low + width, height))
    with np.errstate(all="ignore"):
        if isinstance(name, int):
            values, found = z[0] ** name, rectangles.apply("^", [args[0], (name, name, 0.0)])
        else:
            count = 2 if name in COMPLEX else 1
            values, found = function(name).apply(*z[:count]), rectangles.apply(name, args[:count])
    slack = 1e-12 * (1 + np.abs(values))
    known = np.isfinite(np.broadcast_arrays(*found)).all(axis=0) & np.isfinite(values)
    inside = (found[0] - slack <= values.real) & (values.real <= found[1] + slack)
    assert known.mean() > 0.3 and (inside & (np.abs(values.imag) <= found[2] + slack))[known].all()
