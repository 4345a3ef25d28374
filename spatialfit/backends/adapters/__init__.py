"""The backends for external mixed-integer solvers, one in each file.

Each is a `SolverBackend` whose `run` loads a `Program` into its solver and reads an `Answer` back.
It imports the solver's library only then. `highs`, `scip`, `cplex` and `gurobi` call one solver
each. `pulp` and `ampl` call a modelling system that can drive many. `common` has what they share.

The files of the four solvers use the same names, which `pulp` and the readers of solution files
draw on too:

- `TOLERANCES`: the settings without which the solver's bound cannot be trusted.
- `HARMLESS`: the user's options that steer or stop the solver, and leave its bound true. One that
  is not listed, such as a cutoff, a tolerance or a later version's, is never trusted.
- `LIMITS`: the solver's statuses that stand for a limit.
- `read_outcome`: how a solve ended, and its bound.
- `translate_error`: our exception for one of the solver's.
"""
