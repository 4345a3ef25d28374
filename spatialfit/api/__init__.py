"""The Python interface. What is public is exported by the `spatialfit` package itself.

The public classes check their arguments and hand the work on. Behind a `Fit` is a `FitResult`
(result.py), from which tables.py, figures.py and outputs.py make all that is printed or saved. The
command line uses those same functions.
"""
