"""Turn a solver's answer to an exported program back into a checked outcome."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.backends.running import Outcome, conclude
from spatialfit.backends.selection import get_backend
from spatialfit.backends.solver_calls import stopped_at
from spatialfit.backends.solver_search import SOLVER_GAP
from spatialfit.compiler.grids import FEW_COLUMNS
from spatialfit.compiler.problem import bind
from spatialfit.compiler.separable import Separable, separate
from spatialfit.data.loading import table_specs
from spatialfit.data.stored_levels import match_levels
from spatialfit.descent.linear_part import best_neighbour, solve_at
from spatialfit.errors import DataError, UsageError
from spatialfit.exchange.export import name_map_path
from spatialfit.exchange.solution_files import SolutionFile, read_solution
from spatialfit.geometry.dataset import load_dataset
from spatialfit.monitor import Monitor
from spatialfit.storage.provenance import checksum, reading, restore_files, restore_model
from spatialfit.threads import one_blas_thread

_SECOND_OPINION_SECONDS = 30  # a wait that a user will sit through
_DEFAULT_GAP = 1e-4  # of CPLEX, Gurobi and HiGHS: a solve that reaches it has finished as usual
_CHOSEN = 1e-3  # a binary variable this near to 1 is 1 under any usable tolerance
_PRINTED = 1e-8  # CBC prints its objective with this many decimals
_PASS = "; pass the bound in its log as --bound"
_ILL_SCALED = "the file's objective is too far from 1 for the solver's proof to be trusted"


def decode(
    program: Path, solution: Path, data: Mapping[str, Any], bound: float | None
) -> tuple[Outcome, dict[str, Any]]:
    """The outcome, and the tables that it used. `bound` is one that the solver's log gives."""
    path = program if program.suffix == ".json" else name_map_path(program)
    remedy = "Give the file that 'spatialfit compile' wrote, with its .names.json beside it."
    with reading(path, "a name map", remedy) as document:
        model = restore_model(document, path.parent)
        supplied = restore_files(document, path.parent) | dict(data)
        sums = {spec.name: document["data"][spec.name]["sha256"] for spec in table_specs(model)}
        variables = document["variables"]
        model, levels = match_levels(model, (n for x in variables.values() for n in x["levels"]))
        meanings = {
            k: (x["estimate"], tuple(levels[n] for n in x["levels"])) for k, x in variables.items()
        }
        choices = [
            {
                w: {meanings[name]: float(value) for name, value in point.items()}
                for w, point in each.items()
            }
            for each in document["choices"]
        ]
        trusted = bool(document["well_scaled"])
    answer = read_solution(solution)
    problem = bind(model, load_dataset(model, supplied))
    for spec in table_specs(model):
        table = problem.dataset.tables[spec.name]
        if checksum(model, spec, table) != sums[spec.name]:
            remedy = f"Pass the original with --data {spec.name}=FILE, or compile and solve again."
            raise DataError(
                f"{table.origin} has changed since {program} was written", remedy=remedy
            )

    separable = separate(problem, FEW_COLUMNS)
    values = separable.values_at([0] * len(separable.grids))
    mismatch = UsageError(
        f"{solution} is no solution of {program}: it does not choose one value for each grid",
        remedy="Give the solver's solution of this very file, solved with its binary variables.",
    )
    stray = {name for name in answer.values if name.startswith("w_")}.difference(*choices)
    if stray or not answer.values.keys() & {"one", *meanings}.union(*choices):
        raise mismatch
    for choice in choices:
        chosen = [w for w in choice if abs(answer.values.get(w, 0) - 1) < _CHOSEN]
        if len(chosen) != 1:
            raise mismatch
        for key, value in choice[chosen[0]].items():
            values[problem.parameters.position(*key)] = value
    with one_blas_thread():
        found = solve_at(separable, values)
        if found is None:
            raise mismatch
        answer = answer if bound is None else replace(answer, bound=bound)
        claim = _claim(separable, answer, *found) if trusted else _unproven(found[0], _ILL_SCALED)
        # A better neighbour is within the solver's gap, or else it disproves the solver's claim.
        settings = Settings()
        rivals = [solve_at(separable, claim.values)]
        rivals.append(best_neighbour(separable, claim.values, settings.monitor))
        claim = replace(claim, values=min([found, *filter(None, rivals)], key=lambda x: x[1])[0])
        return conclude(separable, answer.solver, claim, settings, from_grid=True), supplied


def _unproven(values: Floats, reason: str) -> Solution:
    return Solution("local", values, None, warnings=(reason,))


def _proven(values: Floats, bound: float, gap: float) -> Solution:
    return Solution("optimal", values, bound, gap, (), Details(gap=gap))


def _claim(
    separable: Separable, answer: SolutionFile, values: Floats, objective: float
) -> Solution:
    """What the file supports, given the true objective of the grid point that it chose."""
    bound, stated, doubted = answer.bound, answer.objective, answer.solver == "cbc"
    gap = SOLVER_GAP + (_DEFAULT_GAP if answer.finished and not answer.gapless else 0)
    if bound is not None and objective * (1 - gap) <= bound:
        return _confirmed(separable, answer, values) if doubted else _proven(values, bound, gap)
    if answer.limit == "time":
        return Solution("time_limit", values, bound or 0.0, gap, (), Details(gap=gap))
    if bound is not None:
        cause = f"{stopped_at(answer.limit)}: its" if answer.limit else "the solver's"
        return _unproven(values, f"{cause} bound, {bound:.10g}, is not met")
    if not answer.finished or stated is None:
        silent = "the file does not say that the solver finished"
        return _unproven(values, (stopped_at(answer.limit) if answer.limit else silent) + _PASS)
    if objective > stated * (1 + SOLVER_GAP) + (_PRINTED if doubted else 0):
        return _unproven(
            values,
            f"the solver reports {stated:.10g}, but its grid point is worth {objective:.10g}: its "
            "tolerances let a second column in. Solve again with the integrality tolerance at "
            "its tightest",
        )
    if not answer.gapless:
        return _confirmed(separable, answer, values)
    # An objective well above the truth is kept as the bound, which the check then refutes.
    return _proven(values, stated if stated > objective * (1 + 2 * gap) else objective, gap)


def _confirmed(separable: Separable, answer: SolutionFile, values: Floats) -> Solution:
    """A second opinion, for a file that records no gap and for CBC, which is sometimes wrong."""
    second = get_backend("builtin").solve(separable, Settings(Monitor(_SECOND_OPINION_SECONDS)))
    fits = [solve_at(separable, x) for x in (values, second.values)]
    theirs, ours = (fit[1] if fit else math.inf for fit in fits)
    best = second.values if ours < theirs else values
    cause = "it stopped at its gap limit" if answer.limit == "gap" else "its file records no gap"
    if ours < theirs * (1 - _DEFAULT_GAP - SOLVER_GAP) - separable.problem.negligible():
        return _unproven(
            best,
            f"the solver's grid point, worth {theirs:.10g}, is not the best ({cause}), so the "
            "better one that 'builtin' found is given. Prove it with 'spatialfit fit'",
        )
    if second.status != "optimal" or second.bound is None:
        remedy = ", and CBC is sometimes wrong" if answer.solver == "cbc" else _PASS
        return _unproven(best, f"the solver's claim ({cause}) was not confirmed in time{remedy}")
    return _proven(best, second.bound, max(second.gap, SOLVER_GAP))
