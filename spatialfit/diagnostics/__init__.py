"""Checks of a finished fit, each of which may give a `Diagnostic`."""
