"""Keep a kernel such as exp(-c * year) within the range of floating point.

Write it as w exp(u p), where u belongs to the pair and p to the parameters. For any number u0,

    b exp(u p) = (b exp(u0 p)) exp((u - u0) p).

If each of b's bounds is 0 or infinite, and b appears nowhere else, the new amplitude in brackets
has the same bounds. So the two models have the same fits. u0 is chosen so that the largest value is
1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.compiler.columns import on_grid
from spatialfit.compiler.exponents import exponential_factor
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.language import expressions as e

_LARGEST_EXPONENT = 100.0  # a kernel whose largest value stays within exp(+-100) is left alone


def has_cone_amplitude(separable: Separable, term: Term) -> bool:
    """Whether multiplying the term's column by any positive function of its axes changes no fit."""
    problem, position = separable.problem, term.amplitude
    if position is None or problem.constraints.involved[position]:
        return False
    ends = problem.parameters.lower[position], problem.parameters.upper[position]
    is_alone = sum(other.amplitude == position for other in separable.terms) == 1
    return is_alone and all(end == 0 or np.isinf(end) for end in ends)


def rescaled(separable: Separable) -> Separable:
    """The model with each such kernel rescaled; the very same object if there is none."""
    terms = tuple(rescaled_term(separable, term, _LARGEST_EXPONENT) for term in separable.terms)
    return separable if terms == separable.terms else replace(separable, terms=terms, store=None)


def rescaled_term(separable: Separable, term: Term, beyond: float) -> Term:
    """The term, rescaled if it can be and the size of u0 p may be `beyond` this."""
    found = exponential_factor(term) if term.axes else None
    if found is None or not has_cone_amplitude(separable, term):
        return term
    factor, of_pair, of_parameters = found
    (piece,), parameters = term.pieces, separable.problem.parameters
    ends = {x: np.array([parameters.lower[x], parameters.upper[x]]) for x in term.axes}
    with np.errstate(all="ignore"):
        u = piece.rows.value(of_pair)
        p = on_grid(separable.problem, piece.rows.first, term.axes, ends).value(of_parameters)
        extreme = p.flat[np.abs(np.nan_to_num(p)).argmax()]
        shift = float(u.max() if extreme > 0 else u.min())
        on_steps = not set(term.axes) <= set(separable.automatic)
        if on_steps and not np.isfinite(p).all():  # a listed value must stay finite
            return term
        if not (np.isfinite(u).all() and abs(shift * extreme) > beyond):
            return term
    shifted = e.call("exp", e.call("*", e.call("+", of_pair, e.Number(-shift)), of_parameters))
    factors = tuple(replace(x, expr=shifted) if x is factor else x for x in piece.factors)
    return replace(term, pieces=(replace(piece, factors=factors),))
