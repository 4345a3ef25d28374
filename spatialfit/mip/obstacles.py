"""What keeps a model from being written as a mixed-integer program."""

from __future__ import annotations

from spatialfit.compiler.grids import Entangled
from spatialfit.compiler.separable import Separable, log_transform_advice
from spatialfit.errors import ModelError


def obstacle(separable: Separable) -> ModelError | None:
    """All but a missing big M, which only `big_m.derive_bounds` can tell."""
    problem, model = separable.problem, separable.problem.model
    if not model.plain:
        return ModelError(
            "random estimates, correlated errors and estimates in the criterion cannot be "
            "written as a mixed-integer program",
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
    if isinstance(found := separable.obstacle, Entangled):
        advice = log_transform_advice(problem) or found.remedy or ""
        remedy = f"{advice}\n'spatialfit fit' solves the model as it is, with the local backend."
        return ModelError(f"the model is not separable enough: {found.message}", found.span, remedy)
    return found
