"""Decide how much a solver's solution file proves.

A grid point is optimal if its true objective meets the solver's lower bound. But few files record
that bound. Most say only that the solver finished, which it also says when it stops at a gap that
the user has widened. Such a claim is put to the built-in search, and so is every claim by CBC,
which sometimes calls a wrong point optimal.
"""

from __future__ import annotations

import math

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.backends.selection import get_backend
from spatialfit.backends.solver_calls import stop_message
from spatialfit.backends.solver_search import SOLVER_GAP
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import solve_at
from spatialfit.diagnostic import Diagnostic
from spatialfit.exchange.solution_files import SolutionFile
from spatialfit.monitor import Monitor

_CONFIRMATION_SECONDS = 30  # a wait that a user will sit through
_USUAL_GAP = 1e-4  # the default of CPLEX, Gurobi and HiGHS; a solve that reaches it has finished
_CBC_LAST_DIGIT = 1e-8  # CBC prints its objective with 8 decimals
_PASS_THE_BOUND = "Pass the bound in its log as --bound."
_FIT_HERE = "Prove it with 'spatialfit fit'."


def supported_claim(
    separable: Separable, answer: SolutionFile, values: Floats, objective: float, well_scaled: bool
) -> Solution:
    """The status and bound that a file supports.

    `values` and `objective` are those of our own refit at the grid point that it chose.
    `well_scaled` is whether the exported objective suited a solver's tolerances.
    """
    if not well_scaled:
        message = "the file's objective is too far from 1 for the solver's proof to be trusted"
        return _unproven(values, Diagnostic("export-badly-scaled", message, _FIT_HERE))
    is_cbc = answer.solver == "cbc"
    gap = SOLVER_GAP
    if answer.finished and not answer.gap_closed:
        gap += _USUAL_GAP

    if answer.bound is not None and objective * (1 - gap) <= answer.bound:
        if is_cbc:
            return _checked_by_builtin(separable, answer, values)
        return _proven(values, answer.bound, gap)
    if answer.limit == "time":
        return Solution("time_limit", values, answer.bound or 0.0, gap, details=Details(gap=gap))
    if answer.bound is not None or not answer.finished or answer.objective is None:
        return _unproven(values, _unfinished_warning(answer))

    # The solver has finished, and its objective is all that the file tells of its bound.
    if objective > answer.objective * (1 + SOLVER_GAP) + (_CBC_LAST_DIGIT if is_cbc else 0):
        message = (
            f"the solver reports {answer.objective:.10g}, but its grid point is worth "
            f"{objective:.10g}: its tolerances let a second column in"
        )
        remedy = "Solve again with the integrality tolerance at its tightest."
        return _unproven(values, Diagnostic("solver-tolerance", message, remedy))
    if not answer.gap_closed:
        return _checked_by_builtin(separable, answer, values)
    # A reported objective well above the true one is kept as the bound, so that the check of
    # every solution finds the contradiction and withdraws the proof.
    overstated = answer.objective > objective * (1 + 2 * gap)
    return _proven(values, answer.objective if overstated else objective, gap)


def _unfinished_warning(answer: SolutionFile) -> Diagnostic:
    """The warning for a bound that is not met, or for a file with no bound and no proof."""
    if answer.bound is not None:
        not_met = f"bound, {answer.bound:.10g}, is not met"
        remedy = "Solve again to a smaller gap, or use 'spatialfit fit'."
        if answer.limit:
            message = f"{stop_message(answer.limit)}: its {not_met}"
            return Diagnostic("solver-stopped", message, remedy)
        return Diagnostic("decode-bound-not-met", f"the solver's {not_met}", remedy)
    if answer.limit:
        return Diagnostic("solver-stopped", stop_message(answer.limit), _PASS_THE_BOUND)
    message = "the file does not say that the solver finished"
    return Diagnostic("decode-status-unknown", message, _PASS_THE_BOUND)


def _checked_by_builtin(separable: Separable, answer: SolutionFile, values: Floats) -> Solution:
    """The claim that a short run of the built-in search bears out, with the better of the fits."""
    builtin = get_backend("builtin").solve(separable, Settings(Monitor(_CONFIRMATION_SECONDS)))
    theirs = _objective_after_refit(separable, values)
    ours = _objective_after_refit(separable, builtin.values)
    best = builtin.values if ours < theirs else values
    cause = "it stopped at its gap limit" if answer.limit == "gap" else "its file records no gap"
    if ours < theirs * (1 - _USUAL_GAP - SOLVER_GAP) - separable.problem.negligible():
        message = (
            f"the solver's grid point, worth {theirs:.10g}, is not the best ({cause}), so the "
            "better one that 'builtin' found is given"
        )
        return _unproven(best, Diagnostic("decode-not-the-best", message, _FIT_HERE))
    if builtin.status != "optimal" or builtin.bound is None:
        message = f"the solver's claim ({cause}) was not confirmed in time"
        remedy = _PASS_THE_BOUND
        if answer.solver == "cbc":
            message += ", and CBC is sometimes wrong"
            remedy = _FIT_HERE
        return _unproven(best, Diagnostic("decode-not-confirmed", message, remedy))
    return _proven(best, builtin.bound, max(builtin.gap, SOLVER_GAP))


def _objective_after_refit(separable: Separable, values: Floats) -> float:
    fit = solve_at(separable, values)
    return fit[1] if fit else math.inf


def _unproven(values: Floats, reason: Diagnostic) -> Solution:
    return Solution("local", values, None, warnings=(reason,))


def _proven(values: Floats, bound: float, gap: float) -> Solution:
    return Solution("optimal", values, bound, gap, details=Details(gap=gap))
