"""Pieces of text that several checks put in their messages and remedies."""

from __future__ import annotations

import itertools
import re

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.compiler.parameters import Parameters
from spatialfit.errors import some
from spatialfit.language.model import Model
from spatialfit.language.printing import show

TOO_NARROW = "standard errors and intervals are too narrow"
_MAX_NAMES = 20
_WORD = re.compile(r"\w+")


def parameter_names(parameters: Parameters, which: Mask) -> str:
    """The names of the chosen parameters, as a list that is cut short if it is long."""
    return some([parameters[p].name for p in np.flatnonzero(which)], _MAX_NAMES)


def unused_name(model: Model, wanted: str) -> str:
    """A name for a new estimate: `wanted`, with a number if the model's text has that word."""
    texts = model.source.text, *model.imports.values()
    taken = {word for text in texts for word in _WORD.findall(text)}
    names = itertools.chain([wanted], (f"{wanted}_{i}" for i in itertools.count(2)))
    return next(name for name in names if name not in taken)


def minimize_statement(model: Model, criterion: str) -> str:
    """The model's `minimize` statement with another criterion, and the same weights."""
    weights = f" weighted by {show(model.weights)}" if model.weights else ""
    return f"minimize {criterion}{weights};"
