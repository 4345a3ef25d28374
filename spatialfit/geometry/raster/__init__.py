"""Rasters as objects.

`grid` reads windows of cells. `placement` locates them relative to the points. `scan` pairs them
with the points, one tile at a time. `merging` turns them into quadrature nodes, for which `stencil`
has a quick way on regular grids.
"""
