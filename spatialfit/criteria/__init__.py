"""What a fit minimises: each word that can follow `minimize` is a class in a file of its own.

The names here are the interface for a package that adds one. Subclass `Criterion` for a loss whose
arguments are fixed numbers, or `Family` for a distribution whose arguments may be estimated.
`IDENTITY`, `LOG` and `LOGIT` are the links on whose scale a loss can be written. A criterion checks
its input with `Rule`s, and is shown a finished fit as a `Fitted`.
"""

from spatialfit.criteria.base import Criterion, Fitted, Rule
from spatialfit.criteria.family import Family
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT

__all__ = ["IDENTITY", "LOG", "LOGIT", "Criterion", "Family", "Fitted", "Rule"]
