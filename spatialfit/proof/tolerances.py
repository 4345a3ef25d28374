"""Every tolerance that a proof rests on, with its reason.

The constants in other files of `proof` are theorems' factors, or only choose what to try.

Each *allowance* lowers a bound by what rounding could have added to it.
tests/proof/test_allowances.py has, for each, a problem whose bound is false without it.
"""

# What "proven" promises: no permitted values are better by more than this, relatively.
GRID_GAP = 1e-7  # far below any statistical test, and a million times the allowances
RANGE_GAP = 1e-6  # a thousandth of a unit of log-likelihood, for 1,000 points

# The allowances.

# One addition or multiplication errs by half a last digit. A sum of m products errs by at most m
# times that, relative to the sum of their sizes, in whatever order it is added.
ARITHMETIC = 2.0**-53
# An entry of a column, relative to its size: a hundred last digits, for the few operations of a
# kernel and for the sum over its pairs. This one is assumed and not derived; see docs/method.md.
COLUMN = 1e-14
# A Chebyshev polynomial, relative to the sum of its coefficients' sizes: for fitting it to values,
# and for re-expanding it on smaller boxes. Each is a product with a matrix of up to 48 columns.
POLYNOMIAL = 2e-14
# The objective at a predictor, as a share of `Criterion.noise`, which is a thousand last digits.
LOSS = 0.05
LARGE_LOSS = 4e-12  # of the objective itself, which is added to that noise
# A kernel's value that is smaller than this may have underflowed, and is only known to lie between
# 0 and it. It is far enough above the smallest double that products with it keep their digits.
UNDERFLOW = 1e-200
# A singular value of k unit columns errs by at most k times this, by backward stability.
SINGULAR_VALUE = 1e-15

# What the checker gives up in order to verify more. These cannot make a bound false.

# A piecewise linear loss has its subgradient shrunk by this share, to leave room for correcting it.
SUBGRADIENT_SHRINK = 1e-8
# A tangent's step is at least this share of the usual one, so that its slack is not just rounding.
SHORTEST_STEP = 1e-6
# The share of a quadratic's curvature that pays for the errors of the columns within it.
CURVATURE_SHARE = 1e-9

# The audit withdraws a proof if a real fit is this far below a bound, relatively.
AUDIT = 1e-8
