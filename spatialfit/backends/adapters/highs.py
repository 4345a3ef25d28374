"""HiGHS, which needs no licence. It takes squares as tangent cuts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.backends.adapters import ABSOLUTE, among, bad_option
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.solver_calls import Answer, Limit, Limits
from spatialfit.errors import SolverError
from spatialfit.mip.program import Program

_LIMITS: dict[str, Limit] = {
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
TIGHTEST = {"mip_feasibility_tolerance": 1e-7}


class HighsBackend(SolverBackend):
    solves = ABSOLUTE
    description = "HiGHS; needs no licence"
    requires = "highspy"

    def harmless(self, key: str, options: Mapping[str, str]) -> bool:
        return among(key, HARMLESS)

    def run(self, program: Program, limits: Limits) -> Answer:
        import highspy

        solver, ok = highspy.Highs(), highspy.HighsStatus.kOk
        ours = {"output_flag": False, "mip_rel_gap": limits.gap, "time_limit": limits.seconds}
        for name, setting in (ours | TIGHTEST | {"mip_abs_gap": 0.0}).items():
            solver.setOptionValue(name, setting)
        for key, value in limits.options.items():
            if solver.setOptionValue(key, value) != ok:
                raise bad_option("HiGHS", key, value, "presolve=off")
        solver.HandleUserInterrupt = True
        solver.cbMipInterrupt += lambda event: limits.show(event.data_out.mip_dual_bound)
        if solver.passModel(_linear_program(program)) != highspy.HighsStatus.kError:
            limits.watch(lambda: afresh(solver.run), solver.cancelSolve)
        answer = verdict(solver)
        feasible = int(highspy.SolutionStatus.kSolutionStatusFeasible)
        found = answer.state == "solved" or solver.getInfo().primal_solution_status == feasible
        return replace(answer, x=np.array(solver.getSolution().col_value) if found else None)


def afresh(solve: Callable[[], object]) -> object:
    """HiGHS keeps its first solve's threads, and fails if a later one asks for another number."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    return solve()


def verdict(solver: Any) -> Answer:
    """How a solve ended, and its bound. HiGHS does not raise: after an error it reads 0."""
    import highspy

    status, states, info = solver.getModelStatus(), highspy.HighsModelStatus, solver.getInfo()
    mixed = info.mip_node_count >= 0
    if status in (states.kInfeasible, states.kUnboundedOrInfeasible):
        return Answer("infeasible")
    if status == states.kOptimal:
        bound = info.mip_dual_bound if mixed else info.objective_function_value
        return Answer("solved", None, bound)
    limit = _LIMITS.get(status.name, "")
    if status == states.kSolutionLimit:  # which is also its word for a limit on nodes
        counts = (solver.getOptionValue(name)[1] for name in _NODE_OPTIONS)
        limit = "node" if min(counts) < highspy.kHighsIInf else "solution"
    elif not limit and status not in (states.kInterrupt, states.kUnknown):
        reason = solver.modelStatusToString(status)
        raise SolverError(f"HiGHS failed: {reason}", remedy="Narrow the bounds, or try scip.")
    return Answer("stopped", None, info.mip_dual_bound if mixed else 0.0, limit)


def confirmed(answer: Answer, program: Program, limits: Limits) -> Answer:
    """The answer of a solver that gives no bound to trust, with HiGHS's. `program` is linear."""
    if answer.state == "stopped" and (answer.limit or limits.monitor.stop):
        return answer
    seconds = min(limits.monitor.remaining, limits.seconds)
    second = HighsBackend().run(program, replace(limits, seconds=seconds, options={}))
    return second if second.x is not None else replace(second, x=answer.x)


def _linear_program(program: Program) -> Any:
    import highspy

    lp, kinds = highspy.HighsLp(), highspy.HighsVarType
    lp.num_row_, lp.num_col_ = program.matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_ = program.matrix.indptr, program.matrix.indices
    lp.a_matrix_.value_ = program.matrix.data
    lp.integrality_ = [kinds.kInteger if binary else kinds.kContinuous for binary in program.binary]
    return lp
