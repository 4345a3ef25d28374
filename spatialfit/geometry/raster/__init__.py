"""Rasters as objects.

`grid` reads windows of cells. `placement` locates them relative to the points. `scan` pairs them
with the points, one tile at a time.
"""
