"""Evaluate a fitted model at new points and over maps."""
