"""Turn a solver's answer to an exported program back into a checked outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings, Solution, Status
from spatialfit.backends.mixed_integer import SOLVER_GAP
from spatialfit.backends.running import Outcome, conclude
from spatialfit.backends.selection import get_backend
from spatialfit.compiler.problem import bind
from spatialfit.compiler.separable import Separable, separate
from spatialfit.data.loading import table_specs
from spatialfit.descent.linear_part import best_neighbour, solve_at
from spatialfit.errors import DataError, UsageError
from spatialfit.exchange.export import name_map_path
from spatialfit.exchange.solution_files import SolutionFile, read_solution
from spatialfit.geometry.dataset import load_dataset
from spatialfit.monitor import Monitor
from spatialfit.results.provenance import checksum, reading, restore_files, restore_model
from spatialfit.threads import one_blas_thread

_SECOND_OPINION_SECONDS = 30
_PRINTED = 1e-8  # CBC prints its objective with this many decimals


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
        meanings = {
            k: (x["estimate"], tuple(x["levels"])) for k, x in document["variables"].items()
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

    separable = separate(problem, for_solver=True)
    values = separable.values_at([0] * len(separable.grids))
    mismatch = UsageError(
        f"{solution} is no solution of {program}: it does not choose one value for each grid",
        remedy="Give the solver's solution of this very file, solved with its binary variables.",
    )
    stray = {name for name in answer.values if name.startswith("w_")}.difference(*choices)
    if stray or not answer.values.keys() & {"one", *meanings}.union(*choices):
        raise mismatch
    for choice in choices:
        chosen = [w for w in choice if abs(answer.values.get(w, 0) - 1) < 1e-3]
        if len(chosen) != 1:
            raise mismatch
        for key, value in choice[chosen[0]].items():
            values[problem.parameters.position(*key)] = value
    with one_blas_thread():
        found = solve_at(separable, values)
        if found is None:
            raise mismatch
        claim = _claim(answer if bound is None else replace(answer, bound=bound), *found)
        if not trusted:
            doubt = "the file's objective is too far from 1 for the solver's proof to be trusted"
            claim = Solution("local", found[0], None, warnings=(doubt,))
        return _tested(separable, answer.solver, claim, found[1]), supplied


def _tested(separable: Separable, solver: str, claim: Solution, objective: float) -> Outcome:
    """Look for a better point, which is within the solver's gap or else disproves its claim."""
    settings = Settings()
    rivals = [best_neighbour(separable, claim.values, settings.monitor)]
    if solver == "cbc" and claim.status == "optimal":  # see the pulp backend for why
        name = "builtin" if separable.problem.model.criterion.quadratic else "highs"
        second = get_backend(name).solve(separable, Settings(Monitor(_SECOND_OPINION_SECONDS)))
        rivals.append(solve_at(separable, second.values))
        if second.status != "optimal":
            doubt = "CBC's proof could not be confirmed in time, and CBC is sometimes wrong"
            claim = replace(claim, status="local", warnings=(*claim.warnings, doubt))
    best = min([(claim.values, objective), *filter(None, rivals)], key=lambda fit: fit[1])
    return conclude(separable, solver, replace(claim, values=best[0]), settings, from_grid=True)


def _claim(answer: SolutionFile, values: Floats, objective: float) -> Solution:
    """What the file supports, given the true objective of the grid point that it chose."""
    gap, bound, stated = (answer.gap or 0) + SOLVER_GAP, answer.bound, answer.objective
    status: Status = "local"
    warning = None
    if bound is not None:
        proven = objective * (1 - gap) <= bound
        status = "optimal" if proven else "time_limit" if answer.timed_out else "local"
        warning = None if status != "local" else f"the solver's bound, {bound:.10g}, is not met"
    elif answer.gap is None or stated is None:
        status, bound = ("time_limit", 0.0) if answer.timed_out else ("local", None)
        warning = "the file does not say that the solver finished; pass its log's bound as --bound"
    elif objective > stated * (1 + SOLVER_GAP) + (_PRINTED if answer.solver == "cbc" else 0):
        warning = (
            f"the solver reports {stated:.10g}, but its grid point is worth {objective:.10g}: its "
            "tolerances let a second column in. Solve again with the integrality tolerance at "
            "its tightest"
        )
    else:
        status, bound = "optimal", min(stated, objective * (1 + gap)) * (1 - answer.gap)
        bound = stated if stated > objective * (1 + 2 * gap) + _PRINTED else bound
        gap += _PRINTED / objective if answer.solver == "cbc" and objective else 0
        if answer.gap:
            warning = f"the file records no gap; the solver's default, {answer.gap:g}, is assumed"
    return Solution(status, values, bound, gap, (), {"gap": gap}, (warning,) if warning else ())
