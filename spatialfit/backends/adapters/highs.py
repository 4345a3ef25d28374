"""HiGHS, which needs no licence. It has no mixed-integer quadratic solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialfit.backends.adapters import ABSOLUTE, bad_option
from spatialfit.backends.mixed_integer import Answer, Limits, SolverBackend
from spatialfit.errors import SolverError
from spatialfit.formulations.program import Program


class HighsBackend(SolverBackend):
    solves = ABSOLUTE
    description = "HiGHS; needs no licence"
    requires = "highspy"

    def run(self, program: Program, limits: Limits) -> Answer:
        import highspy

        solver, ok = highspy.Highs(), highspy.HighsStatus.kOk
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("mip_feasibility_tolerance", 1e-9)
        solver.setOptionValue("mip_rel_gap", limits.gap)
        solver.setOptionValue("mip_abs_gap", 0.0)
        solver.setOptionValue("time_limit", limits.seconds)
        for key, value in limits.options.items():
            if solver.setOptionValue(key, value) != ok:
                raise bad_option("HiGHS", key, value, "presolve=off")
        solver.HandleUserInterrupt = True
        # HiGHS does not raise: after an error its objective simply reads 0.
        if highspy.HighsStatus.kError in (
            solver.passModel(_linear_program(program)),
            limits.watch(solver.run, solver.cancelSolve),
        ):
            reason = solver.modelStatusToString(solver.getModelStatus())
            raise SolverError(f"HiGHS failed: {reason}", remedy="Narrow the bounds, or try scip.")
        status, states, info = solver.getModelStatus(), highspy.HighsModelStatus, solver.getInfo()
        if status in (states.kInfeasible, states.kUnboundedOrInfeasible):
            return Answer("infeasible")
        solved = status == states.kOptimal
        found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
        bound = (
            info.mip_dual_bound if program.binary.any() else info.objective_function_value * solved
        )
        x = np.array(solver.getSolution().col_value) if found or solved else None
        return Answer("solved" if solved else "stopped", x, bound)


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
