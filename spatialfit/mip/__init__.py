"""Write a fit as a mixed-integer program, by the method of Billionnet (2009).

The method
----------
In the paper's first model, each object of type k at a distance d adds `a_k + b_k * d**c_k` to the
prediction at a point. With the exponents c held, the prediction is linear in a and b, and least
squares is a convex problem. With c free it is not. Two steps remove that difficulty:

1. *Discretization.* Each c is confined to a grid c_1, ..., c_R, and binary variables w_r that
   add up to 1 say which value it takes. Summing `d**c_r` over each point's neighbours gives a
   column X_r of plain numbers, so the nonlinear term becomes `sum over r of X_r * b * w_r`.
2. *Glover's linearization* (Glover 1975). Each product `b * w_r` is replaced by a variable v_r,
   and four linear inequalities force it to be b if w_r is 1, and 0 otherwise. Their coefficients
   are the bounds of b, the "big M", which must therefore be finite.

What is left has linear constraints and a convex quadratic objective. A solver's branch and bound
finds the best fit on the grid, and proves it. These are the paper's programs (6) and (11).

Here the same is done for any `Separable`: a sum of terms, each a linear parameter (its
*amplitude*, b above) times a column that depends on a few gridded parameters (its *axes*, c
above). This package goes beyond the paper in four ways. An amplitude may be negative. A second
formulation, "compact", needs fewer rows. Any convex criterion can be given to a linear solver, by
outer approximation. And a missing big M is derived, by optimisation-based bound tightening.

The files, in the order of use
------------------------------
- `obstacles`: why a model cannot be written in this way.
- `known_fit`: a feasible fit, which the scaling, the tangents and the bounds are built around.
- `scaling`: computes the columns and scales them, which gives a `Layout`.
- `layout`: the `Layout`, all the numbers of a program before they become rows and variables.
- `losses`: the criterion as a function of the residuals, and its tangent cuts.
- `big_m`: bounds on the amplitudes, where the user's are missing or far too wide.
- `linearization`: steps 1 and 2, which turn a `Layout` into a `Program`.
- `program`: the `Program`, one sparse matrix with its bounds and costs.
- `writers`: a `Program` as AMPL, LP or MPS files.

`spatialfit.backends.solver_search` hands programs to a solver, and `spatialfit.exchange` exports
them and reads the answers back.

References
----------
A. Billionnet (2009). Estimation of spatial influence models using mixed-integer programming.
F. Glover (1975), as cited there. Improved linear integer programming formulations of nonlinear
integer problems. Management Science 22(4).
"""

FORMULATIONS = ("glover", "compact")
