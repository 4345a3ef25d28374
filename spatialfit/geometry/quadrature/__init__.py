"""Gaussian quadrature over distance, which compresses a landscape to a few dozen pairs a point.

An integral over a raster or over shapes has the form: integral of f(r) dm(r). Here r is the
distance from a point, and the measure m says how much area or length of one class of object lies at
each distance. The kernel f changes with the estimates during a fit, but m does not. So m is
replaced, once, by a few weighted nodes that give the same integral for every f the model allows.

- `kernels` finds the functions f in the model, and `arguments` holds values for their arguments.
- `smoothness` finds where they jump or have corners.
- `panel_choice` cuts the distances into `panels`, on each of which a polynomial is close to all f.
- `merging` replaces the pairs in a panel by nodes, using the Gauss rules that `gauss` computes.
- `rule` records what those nodes integrate exactly, and `enclosure` bounds their error from that.
- `error_bound` checks that the bound is small for all the values that the model allows.
- `integration` runs these steps, and repeats them with finer panels if the error is too large.
"""
