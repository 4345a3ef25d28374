"""Branch and bound with column generation, over a grid or a whole range.

The search proposes; `proof` turns its proposals into lower bounds. docs/method.md describes both.
"""
