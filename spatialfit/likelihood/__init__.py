"""Maximum likelihood for models with families, random effects or spatially correlated errors.

The objective is always -2 log L. From the top down:

- `fitting` runs a fit. `valleys` searches from the values of `starts` and `argument_starts`. It
  alternates an exact search of a simpler problem (`surrogates`) with a local search of the
  likelihood (`local_search`, `newton`, `nelder_mead`).
- `marginal` is the likelihood, with the random effects integrated out by Laplace's approximation.
- `independent` and `correlated` are the likelihood given the random effects. `correlation` and
  `factorization` hold their linear algebra.
- `affine_parts`, `forward_mode` and `expansion` give the first and second derivatives.
- `unknowns` lays out the vector of parameters.

`distribution` and `written_density` say what a fit predicts of each response, and `validation` why
a fit is impossible.
"""
