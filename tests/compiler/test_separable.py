import numpy as np
import pytest
from support import small

import spatialfit
from spatialfit.api.model import problem_of
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.grids import spread
from spatialfit.compiler.separable import separate
from spatialfit.proof import tolerances
from spatialfit.proof.interpolation import interpolant_of

ESTIMATES = """
    estimate a in [-2, 2]; estimate b per trees.type in [-2, 2];
    estimate k per plots.side in [1, 2];
    estimate c in [0.5, 2] step 0.5; estimate s per trees.type in [2, 8] step 3;
    estimate r in {6, 11, 17}; estimate m per trees.type, plots.side in [0.5, 1.5];
"""


def random_expression(rng, depth, inside):
    """Model text, and the same expression as Python over points by objects."""
    if depth == 0:
        leaves = ["a", "c", "k", "b[1]", "1.5", "plots.weight"]
        leaves += ["b", "b", "s", "m", "distance", "trees.diameter"] * inside
        leaf = rng.choice(leaves)
        return leaf, leaf.replace("b[1]", "b1").replace(".w", "_w").replace(".d", "_d")
    shapes = [("({} + {})",) * 2, ("({} - {})",) * 2, ("({} * {})",) * 2, ("({} * {})",) * 2]
    shapes += [
        ("({} / (1 + abs({})))",) * 2,
        ("({} * exp(-abs({}) / 9))",) * 2,
        ("((1 + abs({}))^(-c) - {})", "((1 + abs({}))**(-c) - {})"),
        ("(if plots.weight > 1.5 then {} else {})", "where(plots_weight > 1.5, {}, {})"),
        ("(if c > 1 then {} else -{})", "where(c > 1, {}, -{})"),
    ]
    if inside:
        shapes += [("(if trees.type == plots.side then {} else {})", "where(own, {}, {})")]
    elif rng.random() < 0.5:
        reach, test = [
            ("within 15", "distance <= 15"),
            ("within r", "distance <= r"),
            (
                "within 2 * s where trees.diameter > 20",
                "(distance <= 2 * s) & (trees_diameter > 20)",
            ),
            ("within 18 where distance > c * 3", "(distance <= 18) & (distance > c * 3)"),
        ][rng.integers(4)]
        text, code = random_expression(rng, depth - 1, True)
        return f"sum(trees {reach}: {text})", f"where({test}, {code}, 0).sum(1, keepdims=True)"
    text, code = shapes[rng.integers(len(shapes))]
    parts = [
        random_expression(rng, rng.integers(depth), inside),
        random_expression(rng, depth - 1, inside),
    ]
    return text.format(*(p[0] for p in parts)), code.format(*(p[1] for p in parts))


def compiled(seed):
    rng = np.random.default_rng(seed)
    text, code = random_expression(rng, 4, False)
    plots = small.plots().assign(side=np.arange(60) % 2 + 1)
    model = small.load(f"{small.TABLES} {ESTIMATES} fit plots.value = {text};")
    separable = separate(problem_of(model, {"plots": plots}))
    point = [rng.integers(len(grid)) for grid in separable.grids.values()]
    values, parameters = separable.values_at(point), separable.problem.parameters
    for p in separable.linear:
        values[p] = rng.uniform(parameters.lower[p], parameters.upper[p])
    return separable, point, values, code, plots


@pytest.mark.parametrize("seed", range(150))
def test_separable_form_equals_direct_evaluation(seed):
    separable, point, values, code, plots = compiled(seed)
    known = {item.name: x for item, x in zip(separable.problem.parameters.items, values)}
    kind, side = small.trees().type.values[None], plots.side.values[:, None]
    pick = np.vectorize(lambda name, *levels: known.get(f"{name}{list(map(int, levels))}", np.nan))
    names = {name: known.get(name) for name in "acr"} | {"b1": known.get("b[1]")}
    names |= {"b": pick("b", kind), "s": pick("s", kind), "k": pick("k", side), "own": kind == side}
    names |= {"m": pick("m", kind, side), "plots_weight": plots.weight.values[:, None]}
    names |= {"distance": small.distances(), "trees_diameter": small.trees().diameter.values[None]}
    expected = np.broadcast_to(eval(code, {"where": np.where, "exp": np.exp, **names}), (60, 1))[
        :, 0
    ]

    offset, matrix = separable.design(values)
    assert offset + matrix @ values[separable.solved] == pytest.approx(expected, abs=1e-9)
    assert separable.problem.predict(values) == pytest.approx(expected, abs=1e-9)
    if separable.work.columns < 3000:  # and from the whole grid at once, as the solvers get it
        index = dict(zip(separable.grids, point))
        total = sum(
            separable.columns(term)[(slice(None), *(index[axis] for axis in term.axes))]
            * (1 if term.amplitude is None else values[term.amplitude])
            for term in separable.terms
        )
        assert total + 0 * expected == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_derivatives_equal_differences(seed):
    separable, _, values, _, _ = compiled(seed)
    problem, values = separable.problem, values + 0.0123  # away from the kinks at grid values
    _, jacobian = Differentiator(problem).linearise(values, np.arange(len(values)))
    for p, step in enumerate(1e-7 * np.eye(len(values))):
        slope = (problem.predict(values + step) - problem.predict(values - step)) / 2e-7
        assert jacobian[:, p] == pytest.approx(
            slope, rel=1e-4, abs=1e-6 * (1 + np.abs(slope).max())
        )


def test_a_sum_is_evaluated_once_for_each_setting_of_its_own_estimates():
    text = "estimate g in [0, 1]; estimate s in [1, 9];"
    problem = problem_of(
        small.load(
            f"{small.TABLES}{text} fit plots.value = exp(g * sum(trees within 9: distance / s));"
        ),
        {},
    )
    model = Differentiator(problem)
    for g in (0.1, 0.2, 0.3):
        for s in (2.0, 3.0):
            assert model.predict(np.array([g, s])) == pytest.approx(
                problem.predict(np.array([g, s]))
            )
    assert model.sum_evaluations == 2


@pytest.mark.parametrize(
    ("declarations", "right", "linear"),
    [
        ("estimate u in [0, 1]; estimate v per trees.type in [0, 1];", "u * sum(trees: v)", {"v"}),
        ("estimate u; estimate v per trees.type in [0, 1];", "u * sum(trees: v)", {"u"}),
        ("estimate u in [0, 1] step 1; estimate v in [1, 2];", "u + v", {"v"}),
        ("estimate u; estimate v in [1, 2];", "u / v + v", {"u"}),
        ("estimate u; estimate v;", "if plots.x > 50 then u else v * plots.y", {"u", "v"}),
        ("estimate u in [0, 9]; estimate v;", "if plots.x > u then v else u", {"v"}),
    ],
)
def test_the_split_leaves_the_smallest_grid(declarations, right, linear):
    facts = small.load(f"{small.TABLES} {declarations} fit plots.value = {right};").check()
    assert {name for name, x in facts["estimates"].items() if x["role"] == "linear"} == linear


def test_a_nonlinear_estimate_needs_bounds():
    with pytest.raises(spatialfit.ModelError, match=r"(?s):7:1: 'scale' .*in \[LO, HI\]"):
        small.fit(small.TEXT.replace(" in [1, 10] step 1", ""))


def test_a_joint_grid_too_large_is_refused_by_name():
    text = """estimate u in [0, 1] step 1e-5; estimate v in [0, 1] step 1e-5;
        fit plots.value = sum(trees within 20: (distance + u)^v);"""
    with pytest.raises(spatialfit.ModelError, match="'u', 'v' is too large"):
        small.fit(small.TABLES + text)


@pytest.mark.parametrize(
    "kernel",
    [
        "distance^(-s)",
        "exp(-distance / s)",
        "gaussian(distance, s) / s",
        "1 / distance^(s / trees.diameter)",
    ],
)
def test_interpolated_columns_are_within_their_stated_error(kernel):
    text = f"""estimate b; estimate s in [0.5, 6] step 0.005;
        fit plots.value = sum(trees within 20: b * {kernel});"""
    separable = separate(problem_of(small.load(small.TABLES + text), {}))
    (term,) = separable.terms
    exact, found = separable.columns(term)[term.touched].T, interpolant_of(separable, term)
    allowed = (tolerances.COLUMN + tolerances.POLYNOMIAL) * found.size_coefficients @ found.sizes
    assert len(found.basis) < len(exact) / 2
    assert (np.abs(found.coefficients @ found.basis - exact) <= allowed).all()
    assert (np.linalg.norm(allowed, axis=1) <= 1e-8 * np.linalg.norm(exact, axis=1)).all()


def test_automatic_grids_are_logarithmic_across_decades():
    assert spread(0.01, 100, 5) == pytest.approx([0.01, 0.1, 1, 10, 100])
    assert spread(-100, -0.01, 5) == pytest.approx([-100, -10, -1, -0.1, -0.01])
    assert spread(1, 5, 5) == pytest.approx([1, 2, 3, 4, 5])


@pytest.mark.parametrize("settings", [{}, {"backend": "local"}, {"backend": "scip"}])
@pytest.mark.parametrize("step", ["step 1", ""])
def test_an_object_on_a_point_names_both_rows_and_its_remedy_works(project, settings, step):
    plots = small.plots()
    plots.loc[4, ["x", "y"]] = small.trees().loc[9, ["x", "y"]]
    plots.to_csv("plots.csv", index=False)
    text = small.TEXT.replace("exp(-distance / scale)", "distance^(1 - scale)").replace(
        "step 1", step
    )
    with pytest.raises(spatialfit.DataError) as caught:
        spatialfit.loads(text).fit(**settings)
    for words in ("trees.csv, row 11", "plots.csv, row 6", "within 20 where distance > 0"):
        assert words in str(caught.value)
    assert spatialfit.loads(text.replace("20:", "20 where distance > 0:")).fit().points == 60


def test_the_log_of_zero_in_the_response_shows_the_where():
    with pytest.raises(spatialfit.DataError, match=r"(?s)plots.csv, row 2.*where plots.seeds > 0"):
        small.fit(small.TEXT.replace("plots.value", "log(plots.seeds)"))
