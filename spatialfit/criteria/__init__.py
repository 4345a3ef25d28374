"""What a fit minimises. These names are the interface for a package that adds a criterion."""

from spatialfit.criteria.base import Criterion, Fitted, Rule
from spatialfit.criteria.family import Family
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT

__all__ = ["IDENTITY", "LOG", "LOGIT", "Criterion", "Family", "Fitted", "Rule"]
