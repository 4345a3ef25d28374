"""Spoil the certificates of a real search, and compare what they prove with real fits."""

from dataclasses import replace

import numpy as np

from spatialfit.proof.boxes import values_at
from spatialfit.proof.ledger import Proof
from spatialfit.proof.points import PointBlock

_ODD = [np.nan, np.inf, -np.inf, 0.0, 1e300, -1e300, 1e-310, 1e30]


def spoiled(certificate, rng):
    """The certificate with one or two of its parts changed, slightly or beyond all sense."""

    def changed(array):
        array = np.array(array, dtype=float)
        with np.errstate(all="ignore"):
            return [
                array * rng.choice([-1, 0.5, 1.001, 1.1, 2, 1e9]),
                array + rng.normal(0, 10.0 ** rng.integers(-9, 2), array.shape),
                np.where(rng.random(array.shape) < 0.1, rng.choice(_ODD), array),
                np.full(array.shape, rng.choice(_ODD)),
            ][rng.integers(4)]

    names = ["predictor", "gradient", "multipliers", "amplitudes"]
    parts = {name: changed(getattr(certificate, name)) for name in names}
    parts["cancel"] = rng.random(certificate.cancel.shape) < 0.6
    parts["targets"] = {key: changed(x) for key, x in certificate.targets.items()}
    batch = len(certificate.gradient)
    parts["baselines"] = {term: changed(np.ones(batch)) for term, _ in certificate.targets}
    parts["baselines"] |= {term: changed(x) for term, x in certificate.baselines.items()}
    if certificate.directions is not None:
        parts["directions"] = changed(certificate.directions)
    chosen = rng.choice(list(parts), rng.integers(1, 3))
    return replace(certificate, **{name: parts[name] for name in chosen})


def worst_excess(case, patch, tries=2, seed=0):
    """The most by which a bound passes a real fit, less rounding, in a case of `any_criterion`.

    Beside each certificate of the search, some spoiled ones are offered. The whole model's bound
    is compared with the oracle, and a box's with a fit inside it, unless the box limits signs.
    """
    rng, claims = np.random.default_rng(seed), {}
    in_boxes, at_points = Proof.check_all, PointBlock.check

    def claim(values, bound):
        claims[values] = max(bound, claims.get(values, 0))

    def check_boxes(self, boxes, certificate):
        verdict = in_boxes(self, boxes, certificate)
        with np.errstate(all="ignore"):
            for _ in range(tries):
                in_boxes(self, boxes, spoiled(certificate, rng))
        for box in filter(has_all_signs, boxes):
            claim(tuple(values_at(self.axes, rng.choice([box.low, box.high]))), self.bounds[box])
        return verdict

    def check_points(self, which, certificate):
        at_points(self, which, certificate)
        for _ in range(tries):
            at_points(self, which, spoiled(certificate, rng))
        for index in which if has_all_signs(self._box) else ():
            claim(tuple(self.values[index]), self.bounds[index])

    def has_all_signs(box):
        return list(zip(box.lower[:-1], box.upper[:-1])) == case.bounds

    patch.setattr(Proof, "check_all", check_boxes)
    patch.setattr(PointBlock, "check", check_points)
    ways = [{"effort": 0.03}] if case.ends else [{"method": "branch"}, {"method": "enumerate"}]
    fits = [case.fit(options=options) for options in ways]
    excesses = [(fit.bound or 0) - case.at(fit.estimates) * (1 + 1e-9) for fit in fits]
    excesses += [np.inf for fit in fits for x in fit.diagnostics if x.code == "audit-failed"]
    for index in rng.permutation(len(claims))[:5]:
        values, bound = list(claims.items())[index]
        if (real := case.solved(values)) < np.inf:
            excesses.append(bound - real * (1 + 1e-9))
    return max(excesses) - case.rounding()
