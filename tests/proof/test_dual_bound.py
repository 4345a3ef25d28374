"""Steps 3 and 4: a box's bound reaches the best fit where it should, and never passes it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support.certificates import bound_at, box_of, proof_of, tangents
from support.random_models import INF, least_squares

from spatialfit.proof import dual_bound

RNG = np.random.default_rng(0)
X, Z = RNG.uniform(0, 6, (2, 25))
Y = 1 + 2 * np.exp(-X / 2) + 1.5 * np.exp(-Z / 3) + RNG.normal(0, 0.1, 25)
POINTS = {"x": X, "z": Z, "v": Y}
TWO_TERMS = """estimate a; estimate b in [0, 4]; estimate c in [-3, 3];
    estimate s in [1, 5] {step}; estimate t in [1, 5] {step};
    fit p.v = a + b * exp(-p.x / s) + c * exp(-p.z / {scale});"""


def best_fit(*columns, bounds=((-INF, INF), (0, 4), (-3, 3))):
    """The predictor and the sum of squares, with an intercept."""
    design = np.column_stack([np.ones(25), *columns])
    found = lsq_linear(design, Y, np.array(bounds).T, "bvls", 1e-14)
    return design @ found.x, 2 * found.cost


def test_a_charge_is_the_worst_product_and_nothing_stands_in_for_an_infinite_one():
    rows = [  # the slope's ends, the amplitude's ends, and the charge
        (1, 2, 3, 4, 3),
        (-1, 2, -3, 4, -6),
        (0, 2, 0, INF, 0),
        (0, 0, -INF, INF, 0),
        (-1e-300, 2, 0, INF, -INF),
        (np.nan, np.nan, 1, 2, -INF),
        (-INF, INF, 0, 0, 0),
    ]
    *ends, expected = np.array(rows).T
    assert dual_bound.charges(*ends, np.zeros(len(rows), bool)).tolist() == expected.tolist()
    totals = dual_bound.total(np.array([5, 5, np.nan, INF]), np.array([[-1], [-INF], [0], [-INF]]))
    assert totals.tolist() == [pytest.approx(4), 0, 0, 0]


@pytest.mark.parametrize(
    ("limits", "bounds"),
    [("", (-INF, INF)), (">= 0", (0, INF)), ("<= 0", (-INF, 0)), ("in [3, 4]", (3, 4))],
)
def test_at_a_point_the_best_fits_tangent_is_tight_and_no_other_is_higher(limits, bounds):
    proof = proof_of(f"estimate a; estimate b {limits}; fit p.v = a + b * exp(-p.x);", p=POINTS)
    predictor, best = best_fit(np.exp(-X), bounds=[(-INF, INF), bounds])
    inside = bounds[0] <= 0 < bounds[1]
    assert best * (1 - 1e-11) < bound_at(proof, tangents(proof, predictor, [True, inside])) <= best
    rng = np.random.default_rng(0)
    for size, cancel in itertools.product([1e-6, 1e-3, 0.1, 10], [[1, 1], [1, 0], [0, 1], [0, 0]]):
        other = tangents(proof, predictor + rng.normal(0, size, 25), cancel)
        assert bound_at(proof, replace(other, amplitudes=rng.normal(0, 1, (1, 3)))) <= best


@pytest.mark.parametrize("kernel", ["exp(-p.x / s)", "1 / (1 + p.x / s)^3"])
@pytest.mark.parametrize("step", ["step 0.02", ""])
def test_one_tangent_bounds_a_box_by_the_least_slope_of_all_its_columns(kernel, step):
    """By an interpolant, a plain table, or patches: each equals going through the columns."""
    text = f"estimate b in [1, 4]; estimate s in [1, 5] {step}; fit p.v = b * {kernel};"
    proof = proof_of(text, over_range=True, p=POINTS)
    box = box_of(proof, *([[50], [100]] if step else [[2], [3]]))
    s = np.linspace(2, 3, 51 if step else 2001)[:, None]
    columns = np.exp(-X / s) if "exp" in kernel else (1 + X / s) ** -3
    for predictor in (4 * columns[-1], 0.9 * Y - 0.1 * X):
        gradient = 2 * (predictor - Y)
        least = (columns @ gradient).min()
        expected = np.square(predictor - Y).sum() - gradient @ predictor + min(least, 4 * least)
        target = {(proof.separable.terms[0], 1): least - 1e-4}
        found = proof.check(box, tangents(proof, predictor, targets=target)).bound
        assert max(expected, 0) - 0.02 * (not step) - 1e-9 <= found <= max(expected, 0)
    assert proof.bounds[box] > 1


@pytest.mark.parametrize("scale", ["s", "t"])
def test_tangents_at_corners_are_off_by_the_square_of_the_width(scale):
    def fit(s, t=None):
        return best_fit(np.exp(-X / s), np.exp(-Z / (t or s)))

    axes, shortfalls = (0,) if scale == "s" else (0, 1), []
    text = TWO_TERMS.format(step="", scale=scale)
    for width in (0.2, 0.02, 0.002):
        proof = proof_of(text, over_range=True, p=POINTS)
        for enclosure in proof.checker.enclosures.values():
            for _ in range(2):
                enclosure.split(dict.fromkeys(range(len(enclosure.pieces)), 0))
        box = box_of(proof, [3.1] * len(axes), [3.1 + width] * len(axes))
        corners = [fit(*at)[0] for at in itertools.product([3.1, 3.1 + width], repeat=len(axes))]
        inside = itertools.product(3.1 + np.linspace(0, width, 7), repeat=len(axes))
        best = min(fit(*at)[1] for at in inside)
        found = proof.check(box, tangents(proof, corners, corner_axes=axes)).bound
        shortfalls.append(best - found)
        # Whatever is said of the slopes at the corners, and in whatever order they come.
        for said in np.random.default_rng(0).normal(0, width, (4, len(corners))):
            baselines = dict.fromkeys(proof.checker.enclosures, said)
            for order in (corners, corners[::-1]):
                proof.check(box, tangents(proof, order, corner_axes=axes, baselines=baselines))
        assert proof.bounds[box] <= best
    assert 0 < shortfalls[2] < shortfalls[1] / 50 < shortfalls[0] / 2500


def test_tangents_at_corners_do_not_hide_a_better_fit_between_them():
    proof = proof_of(
        "estimate b in [0, 3]; estimate m in [0, 6]; fit p.v = b * gaussian(p.x - m, 0.4);",
        over_range=True,
        p={"x": X, "v": (y := 2 * np.exp(-0.5 * ((X - 3) / 0.4) ** 2))},
    )
    corners = tangents(proof, np.zeros((2, 25)), corner_axes=(0,))
    assert bound_at(proof, tangents(proof, 0 * X)) == pytest.approx(y @ y, rel=1e-4)
    assert proof.check(proof.whole, corners).bound == 0
    assert proof.check(proof.whole, replace(corners, corner_axes=())).bound == 0


@pytest.mark.parametrize("relation", ["<=", "=="])
def test_a_multiplier_prices_its_constraint_and_a_wrong_one_proves_no_more(relation):
    text = f"""estimate a; estimate b; estimate c; subject to b {relation} c - 1;
        fit p.v = a + b * exp(-p.x / 2) + c * exp(-p.z / 3);"""
    proof, first, second = proof_of(text, p=POINTS), np.exp(-X / 2), np.exp(-Z / 3)
    design = np.column_stack([np.ones(25), first + second])
    predictor = design @ np.linalg.lstsq(design, Y + first)[0] - first
    best = np.square(Y - predictor).sum()
    assert best == pytest.approx(
        least_squares(np.c_[first, second, X**0], Y + first, [(-INF, INF)] * 3, (0, 1))
    )
    multiplier = -2 * (predictor - Y) @ first / proof.constraints.matrix[0, 1]
    assert (
        best * (1 - 1e-10) < bound_at(proof, tangents(proof, predictor, True, multiplier)) <= best
    )
    for wrong in (0, -multiplier, 1.01 * multiplier, 1e300, np.inf, np.nan):
        assert bound_at(proof, tangents(proof, predictor, True, wrong)) <= best


def test_an_inequality_that_does_not_bind_cannot_be_priced_as_if_it_did():
    proof = proof_of("estimate b; fit p.v = b * p.x; subject to b <= 9;", p=POINTS)
    multiplier = -2 * (9 * X - Y) @ X  # of the wrong sign
    best = np.linalg.lstsq(X[:, None], Y)[1][0]
    assert bound_at(proof, tangents(proof, 9 * X, True, multiplier)) <= best


def test_a_constraint_that_is_met_but_for_rounding_cannot_close_its_point():
    text = """estimate b in [0.1, 5]; estimate s in {1000.1, 1000.2};
        fit p.v = b * p.x + s; subject to b + s <= 1000.3;"""
    proof = proof_of(text, p={"x": X, "v": 0.1 * X + 1000.2})
    assert bound_at(proof, tangents(proof, X, multipliers=1e30), [1]) < 1e-9


def test_a_column_that_is_a_free_one_has_a_slope_of_exactly_zero():
    """At c = 0 the power repeats the intercept. No rounding may then cost an unbounded b."""
    text = "estimate a; estimate b <= 0; estimate c in [-1, 0] step 0.5; fit p.v = a + b * p.x^c;"
    proof = proof_of(text, p=POINTS)
    found = proof.check(proof.whole, tangents(proof, np.full(25, Y.mean()))).bound
    assert 25 * Y.var() * (1 - 1e-11) < found <= 25 * Y.var()


def test_boxes_that_are_checked_together_get_the_bounds_that_they_get_alone():
    proof = proof_of(TWO_TERMS.format(step="", scale="s"), over_range=True, p=POINTS)
    rest, boxes, corners = box_of(proof, [2], [5]), [], []
    for start in (2, 2.1, 2.2):
        box, rest = proof.split(rest, 0, start + 0.1)
        boxes.append(box)
        corners.append([best_fit(np.exp(-X / s), np.exp(-Z / s))[0] for s in (start, start + 0.1)])
    corners[1] = np.full((2, 25), np.nan)
    together = proof.check_all(boxes, tangents(proof, np.vstack(corners), corner_axes=(0,))).bounds
    alone = [
        proof.check(b, tangents(proof, x, corner_axes=(0,))).bound for b, x in zip(boxes, corners)
    ]
    assert together == pytest.approx(alone, rel=1e-2)
    assert together[0] > 0 == together[1] < together[2]


def test_columns_that_vary_are_cancelled_along_directions_only_while_they_are_independent():
    """Both amplitudes are free, and at s = 2 their columns are the same."""
    text = """estimate a; estimate b; estimate c; estimate s in [1, 4];
        fit p.v = a + b * exp(-p.x / s) + c * exp(-p.x / 2);"""

    def design(s):
        return np.column_stack([X**0, np.exp(-X / s), np.exp(-X / 2)])

    def checked(low, high, directions):
        proof = proof_of(text, over_range=True, p=POINTS)
        for enclosure in proof.checker.enclosures.values():
            enclosure.split({0: 0})
        corners = [design(s) @ np.linalg.lstsq(design(s), Y)[0] for s in (low, high)]
        directions = np.vstack([directions, 0 * X])[None]
        certificate = tangents(proof, corners, True, corner_axes=(0,), directions=directions)
        best = min(np.linalg.lstsq(design(s), Y)[1][0] for s in np.linspace(low, high, 20))
        return proof.check(box_of(proof, [low], [high]), certificate).bound / best

    inverse = np.linalg.pinv(design(3.51))
    assert 0.99 < checked(3.5, 3.52, inverse) <= 1
    for wrong in (-inverse, 0 * inverse, inverse[::-1], np.nan * inverse):
        assert checked(3.5, 3.52, wrong) == 0
    assert checked(3, 4, inverse) <= 1
    assert checked(1.99, 2.02, np.linalg.pinv(design(2.02))) == 0
