"""Put a model's tables on one map, and pair each point with the objects near it.

`dataset.load_dataset` runs the stage and returns a `Dataset`. Words used throughout:

- A point is a row of the table whose response is fitted.
- An object is a row of any other table: a stem, a raster's cell, a polygon or a line.
- A layer is a table of objects. Each kind of layer has a file in `kinds`.
- A neighbourhood is the head of a `sum`, `mean` or `integral`: its table, radius and condition.
- A pair is a point and an object of a neighbourhood, with their distance. Over rasters and shapes,
  `quadrature` replaces a point's pairs by a few weighted ones that have the same integrals.
"""
