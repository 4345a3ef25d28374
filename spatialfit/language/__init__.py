"""The model language: from the text of a `.sfit` file to a checked `Model`.

`analysis.analyse` runs the steps in this order:

1. `sources` reads the file and its imports.
2. `parser` and `builder` turn the text into the statements of `syntax`.
3. `names` expands the definitions, which leaves only the nodes of `expressions`.
4. `declarations`, `objective` and `placement` check the statements.

Every statement and node keeps its `Span`, the position in the text that an error points to. No
table is read here.
"""
