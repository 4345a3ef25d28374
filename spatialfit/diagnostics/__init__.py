"""Checks of a finished fit, one kind in each file. `checks` runs them all.

Each `check_...` function yields a `Diagnostic` for every trouble that it finds.
"""
