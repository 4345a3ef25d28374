"""What keeps a model from being written as a mixed-integer program."""

from __future__ import annotations

from spatialfit.compiler.grids import Entangled
from spatialfit.compiler.separable import Separable, log_transform_advice
from spatialfit.errors import ModelError


def obstacle(separable: Separable) -> ModelError | None:
    """The error that says why the model has no such program, or None if it has one.

    One obstacle is not looked for, as it takes linear programs to tell: an amplitude for which no
    bound can be found. `big_m.derive_bounds` raises that.
    """
    problem = separable.problem
    model = problem.model
    if not model.has_plain_errors:
        return ModelError(
            "random estimates, correlated errors, grouped or censored responses and estimates in "
            "the criterion cannot be written as a mixed-integer program",
            model.prediction.span,
            "Fit it with 'spatialfit fit'.",
        )
    if not problem.misfit.convex:
        wrapper = model.criterion.link.wrapper if model.criterion.convex_in else ""
        advice = f"Write the right side as {wrapper}(...), or fit" if wrapper else "Fit"
        return ModelError(
            f"the {model.criterion.wording} of this model is not convex, so it cannot be written "
            "as a mixed-integer program",
            model.prediction.span,
            f"{advice} it with 'spatialfit fit' and no --backend.",
        )
    error = separable.obstacle
    if isinstance(error, Entangled):
        advice = log_transform_advice(problem) or error.remedy or ""
        remedy = f"{advice}\n'spatialfit fit' solves the model as it is, with the local backend."
        return ModelError(f"the model is not separable enough: {error.message}", error.span, remedy)
    return error
