"""What can be said of a finished fit: how good it is, how certain, and how far its effects reach.

From the fit alone (`fitted_model`): `statistics`, `standard_errors`, `curves` and `reach`.
From many refits (`refitting`): `profiles`, the `bootstrap`, and a `comparison` of models.
"""
