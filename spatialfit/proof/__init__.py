"""The checker: all that a lower bound of the built-in backend rests on.

`ledger.Proof` is the way in. A search divides its boxes and offers a `certificate` for each, which
`checker` or `points` verifies in four steps: `tangents`, `cancellation`, `slopes` and `dual_bound`.
`tolerances` has the allowances for rounding. docs/method.md maps each step to its files and tests,
and lists what is assumed.
"""
