"""Step 2: a correction that cancels the slopes exists within whatever radius is stated."""

import numpy as np
import pytest

from spatialfit.proof.cancellation import correction_radius
from spatialfit.proof.dependence import is_combination, redundant_columns
from spatialfit.proof.design import Design
from spatialfit.proof.varying_cancellation import dominant_solution


def radius_of(columns, slopes, slack=1.0, error=0.0):
    """For columns (k, rows) that are all to be cancelled."""
    design = Design(columns[None], error + np.zeros_like(columns)[None])
    slack = slack + np.zeros((1, columns.shape[1]))
    everything = np.ones((1, len(columns)), dtype=bool)
    return correction_radius(design, np.abs(slopes)[None], everything, slack, slack > 0)[0]


def least_correction(columns, slopes, slack):
    weighted = columns * np.sqrt(slack)
    lengths = np.linalg.norm(weighted, axis=1)
    return np.sqrt(slack) * np.linalg.lstsq(weighted / lengths[:, None], slopes / lengths)[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_least_correction_is_within_the_radius(seed):
    rng = np.random.default_rng(seed)
    columns, slack = rng.normal(size=(rng.integers(1, 5), 12)), rng.exponential(size=12)
    columns[1:] = columns[0] + columns[1:] * 10.0 ** -rng.integers(0, 10)
    columns *= 10.0 ** rng.integers(-60, 60, (len(columns), 1))
    slack[0] = 0
    slopes = 1e-15 * rng.normal(size=len(columns)) * np.linalg.norm(columns, axis=1)
    radius, needed = radius_of(columns, slopes, slack), least_correction(columns, slopes, slack)
    assert (np.abs(needed) <= radius).all()
    assert (radius <= slack).all()


def test_the_radius_also_serves_any_columns_within_their_errors():
    columns, slopes = np.array([[1.0, 1, 1], [1, 1, 1.01]]), np.array([1e-6, -1e-6])
    nearest = columns + 1e-3 * np.array([[-1, -1, 1], [1, 1, -1]])
    needed = np.abs(least_correction(nearest, slopes, np.ones(3)))
    assert (needed > radius_of(columns, slopes)).any()
    assert (needed <= radius_of(columns, slopes, error=1e-3)).all()
    assert np.isfinite(radius_of(columns, slopes, error=1e-3)).all()


def test_hundreds_of_levels_beside_a_covariate_that_nearly_repeats_them():
    rng, level = np.random.default_rng(0), np.arange(400) % 200
    columns = np.vstack([np.eye(200)[level].T, level + 0.01 * rng.normal(size=400)])
    slopes = np.r_[np.zeros(200), 1e-9]
    radius = radius_of(columns, slopes)
    assert (np.abs(least_correction(columns, slopes, np.ones(400))) <= radius).all()
    assert radius.max() < 1e-6


@pytest.mark.parametrize(
    ("columns", "slopes", "slack", "error"),
    [
        ([[1, 1, 1]], [4], 1, 0),  # the correction would exceed the slack
        ([[1, 1, 1], [1, 1, 1 + 2**-52]], [1e-30, 1e-30], 1, 0),  # apart by one last digit
        ([[1, 0, 0]], [1e-30], [0, 1, 1], 0),  # its only row has a gradient but no slack
        ([[0, 0, 0]], [1e-200], 1, 1e-200),  # it may have underflowed
        ([[1, 1, 1]], [1e-30], 1, 2),
        ([[1, np.nan, 1]], [1e-30], 1, 0),
        ([[1, 1, 1]], [np.nan], 1, 0),
    ],
)
def test_no_radius_is_stated_where_none_is_known(columns, slopes, slack, error):
    arrays = (np.array(x, dtype=float) for x in (columns, slopes, slack, error))
    assert np.isinf(radius_of(*arrays)).all()


@pytest.mark.parametrize("levels", [3, 160])
def test_crossed_factors_and_an_intercept_are_exactly_dependent_twice(levels):
    rows = np.arange(4 * levels)
    first, second = np.eye(levels)[rows // 4].T, np.eye(4)[rows % 4].T
    columns = np.vstack([np.ones(len(rows)), first, second, np.sin(rows)])
    redundant = redundant_columns(columns)
    assert redundant.sum() == 2
    assert np.linalg.matrix_rank(columns[~redundant]) == len(columns) - 2
    assert radius_of(columns, np.full(len(columns), 1e-15)).max() < 1e-9


def test_a_dependence_that_misses_by_one_last_digit_is_none():
    others = np.array([[1.0, 1, 1, 1], [1, 2, 3, 5]])
    exact = 3 * others[0] + others[1] / 4
    off = np.r_[exact[:3], np.nextafter(exact[3], 9)]
    assert is_combination(exact, others)
    assert not is_combination(off, others)
    assert redundant_columns(np.vstack([others, exact])).sum() == 1
    assert not redundant_columns(np.vstack([others, off])).any()


def test_the_radius_for_nearly_parallel_columns_is_near_the_largest_correction():
    rng = np.random.default_rng(0)
    columns = 1 + 0.01 * rng.normal(size=(2, 200))
    slopes = np.array([1e-9, -1e-9])
    radius, needed = radius_of(columns, slopes), np.abs(least_correction(columns, slopes, 1.0))
    assert (needed <= radius).all()
    assert radius.sum() < 3 * needed.sum()


def test_a_batch_that_shares_its_weights_has_a_correction_within_each_radius():
    rng = np.random.default_rng(1)
    columns, slack = rng.normal(size=(3, 20)), rng.uniform(1, 5, (4, 20))
    slopes, cancel = 1e-9 * rng.normal(size=(4, 3)), np.ones((4, 3), dtype=bool)
    design = Design(columns[None], 0 * columns[None])
    radii = correction_radius(design, np.abs(slopes), cancel, slack, slack > 0)
    for own, radius in zip(slopes, radii):
        assert (np.abs(least_correction(columns, own, slack.min(axis=0))) <= radius).all()
    assert (radii <= slack).all()


def test_dominance_is_found_although_the_corrections_differ_by_twelve_digits():
    """An intercept's slope is rounding, while its direction has large products with the others."""
    spread = np.array([[1e-16, 6.2, 3.0], [1e-14, 0.12, 0.003], [1e-13, 0.02, 0.1]])[None]
    low, high, slopes = np.eye(3) - spread, np.eye(3) + spread, np.array([[1e-12, 0.3, 0.1]])
    (sizes,) = dominant_solution(low, high, slopes, np.ones((1, 3), dtype=bool))
    assert sizes == pytest.approx(np.linalg.solve(low[0].T, slopes[0]), rel=1e-2)
