"""Every warning of the geometry stage. Data that cannot be used at all raise an error instead.

Checks made once a neighbourhood is paired, of what is usable but probably not meant:

- `neighbourhoods` runs them all, and looks for missing objects;
- `duplicates` looks for objects that count twice;
- `coordinates` looks for stray rows, swapped axes and wrong units;
- `shared_columns` looks for a point paired with itself, or with the objects of another plot.

Warnings given in the course of the work:

- `points`: points that are left out, or placed by default;
- `reference_systems`: systems and units that are assumed or converted;
- `landscapes`: faults of rasters and shapes, and the accuracy of integrals over them.
"""
