"""The JSON keys `covariance` and `sampling`, from which a saved fit gives prediction intervals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.language.model import Model
from spatialfit.prediction.intervals import Alternative, Sampling, parameter_names
from spatialfit.storage.nesting import json_safe
from spatialfit.storage.provenance import restore_estimates


def covariance_key(sampling: Sampling | None) -> dict[str, Any] | None:
    """The value of `covariance`."""
    if sampling is None:
        return None
    return {"names": list(sampling.names), "matrix": _rows(sampling.matrix)}


def sampling_key(sampling: Sampling | None) -> dict[str, Any] | None:
    """The value of `sampling`: all else that the intervals need. The spreads are in `random`."""
    if sampling is None:
        return None
    return {
        "freedom": json_safe(sampling.freedom),
        "inflation": sampling.inflation,
        "residual_freedom": sampling.residual_freedom,
        "dispersion": json_safe(sampling.dispersion),
        "on_link": sampling.on_link,
        "by_group": sampling.by_group,
        "alternatives": [vars(alternative) for alternative in sampling.alternatives],
        "held": list(sampling.held),
        "generalised": None if sampling.generalised is None else _rows(sampling.generalised),
    }


def restore_sampling(document: Mapping[str, Any], model: Model) -> Sampling | None:
    """What a saved fit holds; None if it has no covariance. Raises ValueError if it is damaged."""
    covariance, rest = document.get("covariance"), document.get("sampling")
    if covariance is None or rest is None:
        return None
    names = list(covariance["names"])
    if not set(names) <= set(parameter_names(document["estimates"])):
        return None  # the estimates have been edited, and can still predict

    def square(rows: Any) -> Floats:
        return np.array(rows, dtype=float).reshape(len(names), len(names))

    return Sampling(
        names=names,
        matrix=square(covariance["matrix"]),
        freedom=float(rest["freedom"] or math.inf),
        inflation=float(rest["inflation"]),
        residual_freedom=float(rest["residual_freedom"]),
        dispersion=None if rest["dispersion"] is None else float(rest["dispersion"]),
        spreads={name: float(spread) for name, spread in document["random"].items()},
        on_link=bool(rest["on_link"]),
        by_group=bool(rest["by_group"]),
        alternatives=[
            Alternative(restore_estimates(x, model), float(x["share"]))
            for x in rest["alternatives"]
        ],
        held=[str(name) for name in rest["held"]],
        generalised=None if rest["generalised"] is None else square(rest["generalised"]),
    )


def _rows(matrix: Floats) -> list[list[float | None]]:
    return [[json_safe(entry) for entry in row] for row in matrix.tolist()]
