"""Whatever the search does, no bound is false. If the checker itself fails, the audit says so."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import small
from support.any_criterion import CRITERIA, random_case
from support.sabotage import spoiled, worst_excess

from spatialfit.api.model import problem_of
from spatialfit.backends import builtin
from spatialfit.compiler.separable import separate
from spatialfit.monitor import Monitor
from spatialfit.proof import dual_bound, points
from spatialfit.proof.audit import audit
from spatialfit.proof.ledger import Proof
from spatialfit.proof.points import PointBlock
from spatialfit.search import branching, enumeration, pricing, record

RANGE = small.TEXT.replace(" step 1", "")
COARSE = small.TEXT.replace(" step 1", " step 3")


def codes(fit):
    return {warning.code for warning in fit.diagnostics}


def blind(patch, best):
    """Keep the search from any fit within 5% of the `best`, so that a false bound could stand."""
    offer = record.Record.offer

    def only_poor_ones(self, values, objective):
        if objective > 1.05 * best:
            offer(self, values, objective)

    patch.setattr(record.Record, "offer", only_poor_ones)


def garbage_certificates(patch):
    rng, in_box, at_points = np.random.default_rng(0), Proof.check_all, PointBlock.check
    patch.setattr(Proof, "check_all", lambda self, box, x: in_box(self, box, spoiled(x, rng)))
    patch.setattr(PointBlock, "check", lambda self, at, x: at_points(self, at, spoiled(x, rng)))


def boxes_dropped(patch):
    visit, turns = branching.Search._visit, itertools.count()
    patch.setattr(branching.Search, "_visit", lambda *args: visit(*args)[: 1 + next(turns) % 2])
    patch.setattr(enumeration, "_certify", lambda *_: None)


def estimates_of_1e30(patch):
    patch.setattr(pricing.Pricing, "estimate", lambda _: (1e30, 1.0))
    solve = branching.Relaxation.solve
    patch.setattr(branching.Relaxation, "solve", lambda *args: replace(solve(*args), bound=1e30))
    screen = enumeration._screen
    patch.setattr(
        enumeration,
        "_screen",
        lambda *args: replace(x := screen(*args), estimates=x.estimates + 1e30),
    )


@pytest.mark.parametrize("way", ["branch", "enumerate", "range"])
@pytest.mark.parametrize("sabotage", [garbage_certificates, boxes_dropped, estimates_of_1e30])
def test_a_sabotaged_search_gives_no_false_bound(sabotage, way, monkeypatch):
    text = RANGE if way == "range" else COARSE
    best = small.fit(text, options={"effort": 0}).objective
    monkeypatch.setattr(builtin, "audit", lambda *_: None)  # the checker must do without it
    monkeypatch.setattr(builtin, "refine", lambda _, solution, *__, **___: solution)
    blind(monkeypatch, best)
    sabotage(monkeypatch)
    options = {"effort": 0.03} if way == "range" else {"method": way}
    with np.errstate(all="ignore"):
        fit = small.fit(text, options=options)
    assert (fit.bound or 0) <= best < fit.objective / 1.04
    assert fit.proven is None


def test_boxes_whose_batch_is_refused_are_searched_again(monkeypatch):
    check, sizes = Proof.check_all, []

    def only_singly(self, boxes, certificate):
        sizes.append(len(boxes))
        useless = replace(certificate, gradient=0 * certificate.gradient)
        return check(self, boxes, useless if len(boxes) > 1 else certificate)

    monkeypatch.setattr(Proof, "check_all", only_singly)
    fit = small.fit(options={"method": "branch"})
    assert max(sizes) > 1
    assert (fit.proven, fit.objective) == ("grid", pytest.approx(small.optimum()))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_spoiled_certificates_never_pass_a_fit_in_their_box(criterion, continuous, monkeypatch):
    assert worst_excess(random_case(1, criterion, continuous), monkeypatch) <= 0


@pytest.mark.parametrize("way", ["branch", "enumerate", "range"])
def test_a_checker_that_passes_everything_is_caught(way, monkeypatch):
    monkeypatch.setattr(dual_bound, "total", lambda constant, _: np.full(len(constant), 1e30))
    monkeypatch.setattr(points, "unlimited_minimum", lambda *_: 1e30)
    fit = small.fit(RANGE) if way == "range" else small.fit(options={"method": way})
    assert "audit-failed" in codes(fit)
    assert (fit.status, fit.proven, fit.bound) == ("local", None, None)


@pytest.mark.parametrize("over_range", [False, True])
def test_the_audit_finds_a_fit_below_a_bound_that_the_best_known_fit_meets(over_range, monkeypatch):
    separable = separate(problem_of(small.load(RANGE if over_range else small.TEXT), {}))
    for claimed, stands in ((0.5 * small.optimum(), True), (1e3 * small.optimum(), False)):
        proof = Proof(separable, over_range)
        proof._bounds[proof.whole] = claimed
        refutation = audit(proof, objective=1e3 * small.optimum())
        assert (refutation is None) == stands
    values, objective = refutation
    columns = small.design(values[-2:])
    assert objective == pytest.approx(np.square(small.plots().value - columns @ values[:3]).sum())


RING = f"""{small.TABLES} estimate base; estimate b >= 0; estimate s in [2, 18];
    fit plots.value = base + sum(trees within 20: b * gaussian(distance - s, 1));"""


@pytest.mark.parametrize(
    ("text", "task", "options"),
    [(small.TEXT, "nodes", {"method": "branch"}), (RING, "proving the range", {})],
    ids=["grid", "range"],
)
def test_a_time_limit_leaves_a_bound_that_is_positive_and_true(text, task, options, monkeypatch):
    """The clock runs out after so many boxes."""
    best, bounds, report = small.fit(text).objective, [], Monitor.report
    for boxes in (4, 8, 12):

        def counted(self, doing, done, *others, boxes=boxes, **named):
            if doing == task and done >= boxes:
                self._deadline = 0
            report(self, doing, done, *others, **named)

        monkeypatch.setattr(Monitor, "report", counted)
        fit = small.fit(text, options=options, time_limit=1e4)
        bounds += [] if fit.proven else [fit.bound]
    assert bounds == sorted(bounds)
    assert 0.1 * best < bounds[-1] < best
