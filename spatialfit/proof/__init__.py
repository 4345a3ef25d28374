"""All that a lower bound rests on. It imports no search. docs/method.md gives the argument.

`boxes` are the parts of the parameter space. `discs`, `enclosures`, `patches` and `piecewise`
enclose a term's columns over a box. `dual_bound` turns any dual vector into a lower bound.
"""
