"""Read a model's tables, and evaluate expressions on their rows.

- `loading` finds out which tables and columns a model needs, and calls the `readers`.
- A reader returns a `Sheet` of raw cells, which `cells` parses as numbers or labels on demand.
- A `Table` is a selection of a sheet's rows, and `Rows` evaluates expressions on tables.
- Missing values are dealt with by `MissingValues`, and `diagnostics` warns of suspicious cells.
"""
