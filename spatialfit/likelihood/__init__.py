"""Fit models whose errors have a structure: families, random effects and spatial correlation."""
