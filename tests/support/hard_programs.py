"""Small models on which a solver, left to its defaults, has called a wrong point optimal."""

import json

from support.random_models import Case
from support.small import ROOT


def hard_for(solver):
    """The cases on which "cbc" or "cplex" has erred. Their optima were found by enumeration."""
    path = ROOT / "tests" / "backends" / "fixtures" / f"{solver}_errs.json"
    return [Case(**case) for case in json.loads(path.read_text(encoding="utf-8"))]
