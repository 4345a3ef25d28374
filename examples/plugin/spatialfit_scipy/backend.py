"""A backend for `minimize absolute` on SciPy's mixed-integer solver."""

import math

from scipy.optimize import Bounds, LinearConstraint, milp

from spatialfit import SolverError
from spatialfit.backends import Answer, Limits, Program, SolverBackend


class ScipyBackend(SolverBackend):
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
        if result.status == 2:
            return Answer("infeasible")
        if result.status > 2:
            raise SolverError(f"SciPy failed: {result.message}")
        bound = result.mip_dual_bound if program.binary.any() else result.fun
        return Answer("solved" if result.success else "stopped", result.x, bound or 0.0)
