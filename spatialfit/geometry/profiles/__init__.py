"""Integrals over rasters and shapes, each point's share compressed to a few dozen pairs.

An integral needs only a point's radial profile: how much of each class lies at each distance.
`kernels` finds the functions of distance that the model integrates. `panels` cuts the distances
into panels on which polynomials follow them all. `merging` replaces what lies in a panel by
Gauss nodes with the same moments. `integration` checks the error and tries again if need be.
"""
