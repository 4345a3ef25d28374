"""Start a proof from a model's text, and write certificates for it by hand."""

import numpy as np

import spatialfit
from spatialfit.api.model import problem_of
from spatialfit.compiler.separable import separate
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof


def proof_of(text, over_range=False, **tables):
    """A new proof. `text` declares its estimates and its fit; the points are the table `p`."""
    heading = "points p; " + "".join(f"objects {name}; " for name in tables if name != "p")
    return Proof(separate(problem_of(spatialfit.loads(heading + text), tables)), over_range)


def tangents(proof, predictor, cancel=False, multipliers=0.0, gradient=None, **others):
    """The certificate that touches the objective at `predictor`, (points,) or (batch, points).

    `cancel` has a flag for each amplitude but the offset's, or one flag for all of them.
    """
    predictor = np.atleast_2d(predictor).astype(float)
    if gradient is None:
        gradient = proof.separable.problem.misfit.derivatives(predictor)[0]
    batch, count = len(predictor), len(proof.whole.lower)
    flags = np.zeros((batch, count), dtype=bool)
    flags[:, :-1] = cancel
    multipliers = multipliers + np.zeros((batch, len(proof.constraints.matrix)))
    amplitudes = np.zeros((batch, count))
    return Certificate(predictor, np.atleast_2d(gradient), multipliers, flags, amplitudes, **others)


def bound_at(proof, certificate, coordinates=None):
    """What a certificate proves at one point of the axes: by default their first."""
    at = proof.whole.low if coordinates is None else np.array(coordinates, dtype=float)
    block = proof.block_at(at, proof.whole)
    block.check(np.array([0]), certificate)
    return float(block.bounds[0])


def box_of(proof, low, high):
    """Divide a new proof's whole box until one part has these coordinates, and return that."""
    box = proof.whole
    for i, (axis, first, last) in enumerate(zip(proof.axes, low, high)):
        if first > box.low[i]:
            box = proof.split(box, i, first - (axis.grid is not None))[1]
        if last < box.high[i]:
            box = proof.split(box, i, last)[0]
    return box
