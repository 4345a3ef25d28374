"""A backend on SciPy's mixed-integer linear solver: `spatialfit fit --backend scipy`."""

import math

from scipy.optimize import Bounds, LinearConstraint, milp

from spatialfit import SolverError
from spatialfit.backends import Answer, Limits, Program, SolverBackend

# The statuses of `milp`. 0 is success, 1 is a limit, and those above 2 are failures.
INFEASIBLE = 2


class ScipyBackend(SolverBackend):
    # "absolute" says that the solver takes linear programs, which serve every convex criterion.
    solves = frozenset({"absolute", "constraints"})
    description = "scipy.optimize.milp (an example plugin)"
    requires = "scipy"

    def run(self, program: Program, limits: Limits) -> Answer:
        options = {"mip_rel_gap": limits.gap}
        if math.isfinite(limits.seconds):
            options["time_limit"] = limits.seconds
        result = milp(
            program.cost,
            integrality=program.binary,
            bounds=Bounds(program.lower, program.upper),
            constraints=LinearConstraint(program.matrix, program.row_lower, program.row_upper),
            options=options,
        )
        if result.status == INFEASIBLE:
            return Answer("infeasible")
        if result.status > INFEASIBLE:
            raise SolverError(f"SciPy failed: {result.message}")
        # A program with no binary variables has no dual bound: its optimum is its own bound.
        bound = result.mip_dual_bound if program.binary.any() else result.fun
        return Answer("solved" if result.success else "stopped", result.x, bound or 0.0)
