"""Dense solvers and polynomial arithmetic that know nothing of models, maps or searches."""
