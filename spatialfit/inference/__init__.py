"""What can be said of a finished fit: how good it is, how certain, and how far its effects reach.

From the fit alone (`fitted_model`): `statistics`, `standard_errors`, `curves`, `reach` and
`covariates`.
From many refits (`refitting`): `profiles`, the `bootstrap`, `effect_tests`, and a `comparison` of
models.
"""
