"""The backend for HiGHS, which needs no licence. It takes squares as tangent cuts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters.common import LINEAR, bad_option, matches_any
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program
from spatialfit.threads import end_highs_threads

LIMITS: dict[str, Limit] = {
    "kTimeLimit": "time",
    "kIterationLimit": "iteration",
    "kMemoryLimit": "memory",
    "kObjectiveBound": "objective",
    "kObjectiveTarget": "objective",
}
_NODE_OPTIONS = ("mip_max_nodes", "mip_max_leaves", "mip_max_stall_nodes")
HARMLESS = """
    threads parallel random_seed presolve *_limit mip_rel_gap mip_abs_gap objective_target
    mip_max_* mip_heuristic_* mip_detect_symmetry mip_pscost_minreliable mip_allow_restart
    simplex_strategy output_flag log_* mip_report_level
"""
# This is also its tolerance on rows. At 1e-9, finer than its LPs are solved, it gave a false bound.
TOLERANCES = {"mip_feasibility_tolerance": 1e-7}


class HighsBackend(SolverBackend):
    solves = LINEAR
    description = "HiGHS; needs no licence"
    requires = "highspy"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return matches_any(key, HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        import highspy

        solver = highspy.Highs()
        _configure(solver, limits)
        solver.HandleUserInterrupt = True
        solver.cbMipInterrupt += lambda event: limits.show(event.data_out.mip_dual_bound)
        if solver.passModel(_linear_program(program)) != highspy.HighsStatus.kError:
            limits.watch(lambda: with_new_threads(solver.run), solver.cancelSolve)
        answer = read_outcome(solver)
        feasible = int(highspy.SolutionStatus.kSolutionStatusFeasible)
        has_solution = (
            answer.state == "solved" or solver.getInfo().primal_solution_status == feasible
        )
        return replace(answer, x=np.array(solver.getSolution().col_value) if has_solution else None)


def with_new_threads(solve: Callable[[], object]) -> object:
    """Call `solve` with threads of its own, and end them afterwards.

    HiGHS keeps its first solve's threads, and fails if a later one asks for another number.
    """
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    try:
        return solve()
    finally:
        end_highs_threads()


def read_outcome(solver: Any) -> Answer:
    """How a solve ended, and its bound, as an `Answer` without `x`.

    Raises:
        SolverError: The solve failed. HiGHS itself raises nothing, and reports an objective of 0.
    """
    import highspy

    states = highspy.HighsModelStatus
    status = solver.getModelStatus()
    info = solver.getInfo()
    has_integers = info.mip_node_count >= 0
    if status in (states.kInfeasible, states.kUnboundedOrInfeasible):
        return Answer("infeasible")
    if status == states.kOptimal:
        bound = info.mip_dual_bound if has_integers else info.objective_function_value
        return Answer("solved", None, bound)
    limit = LIMITS.get(status.name, "")
    if status == states.kSolutionLimit:  # which is also its word for a limit on nodes
        counts = (solver.getOptionValue(name)[1] for name in _NODE_OPTIONS)
        limit = "node" if min(counts) < highspy.kHighsIInf else "solution"
    elif not limit and status not in (states.kInterrupt, states.kUnknown):
        reason = solver.modelStatusToString(status)
        raise SolverError(f"HiGHS failed: {reason}", remedy="Narrow the bounds, or try scip.")
    return Answer("stopped", None, info.mip_dual_bound if has_integers else 0.0, limit)


def with_highs_bound(answer: Answer, program: Program, limits: Limits) -> Answer:
    """Solve a linear program again with HiGHS, for a solver that gives no bound to trust.

    That solver's `answer` stands if a limit stopped it. Otherwise HiGHS's is returned, with the
    first one's `x` if HiGHS finds none.
    """
    if answer.state == "stopped" and (answer.limit or limits.monitor.stop):
        return answer
    seconds = min(limits.monitor.remaining, limits.seconds)
    second = HighsBackend().run(program, replace(limits, seconds=seconds, options={}))
    return second if second.x is not None else replace(second, x=answer.x)


def _configure(solver: Any, limits: Limits) -> None:
    import highspy

    defaults = {
        "output_flag": False,
        "mip_rel_gap": limits.gap,
        "time_limit": limits.seconds,
        **TOLERANCES,
        "mip_abs_gap": 0.0,
    }
    for name, setting in defaults.items():
        solver.setOptionValue(name, setting)
    for key, value in limits.options.items():
        if solver.setOptionValue(key, value) != highspy.HighsStatus.kOk:
            raise bad_option("HiGHS", key, value, "presolve=off")


def _linear_program(program: Program) -> Any:
    """The program as a `HighsLp`."""
    import highspy

    kinds = highspy.HighsVarType
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = program.matrix.shape
    lp.col_cost_ = program.cost
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_ = program.matrix.indptr, program.matrix.indices
    lp.a_matrix_.value_ = program.matrix.data
    lp.integrality_ = [kinds.kInteger if binary else kinds.kContinuous for binary in program.binary]
    return lp
