"""Read the solution files of CPLEX, SCIP, HiGHS, Gurobi and CBC."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

from spatialfit.backends.adapters import cplex, gurobi
from spatialfit.backends.solver_calls import Limit
from spatialfit.errors import UsageError
from spatialfit.language.sources import decode

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Words in the status lines of HiGHS, SCIP and CBC. HiGHS says "solution limit" of a limit on
# nodes too, and CBC says "iterations".
_LIMIT_WORDS: dict[str, Limit] = {
    "time": "time",
    "node": "node",
    "gap": "gap",
    "stopped on iterations": "node or iteration",
    "iteration": "iteration",
    "memory": "memory",
    "solution limit": "node or solution",
    "improvement limit": "solution",
    "stopped on solutions": "solution",
    "for objective": "objective",
    "on objective": "objective",
    "primal limit": "objective",
    "dual limit": "objective",
}


@dataclass(frozen=True)
class SolutionFile:
    """`finished` is the solver's word; it is `gapless` if that rules out a stop at some gap.

    `bound` is seldom recorded. `limit` is what stopped the solver, if the file says.
    """

    solver: str
    values: dict[str, float]
    objective: float | None
    finished: bool = False
    gapless: bool = False
    bound: float | None = None
    limit: Limit = ""


def read_solution(path: Path) -> SolutionFile:
    remedy = "Give the solution file of CPLEX (XML), SCIP, HiGHS, Gurobi (.sol or .json) or CBC."
    try:
        text = decode(path.read_bytes())[0].replace("\r\n", "\n").strip()
        found = next(filter(None, (read(text) for read in _READERS)), None)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}", remedy=remedy) from error
    except (ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{path} is damaged: {error!r}", remedy=remedy) from error
    if found is None:
        raise UsageError(f"{path} is not a solution file that spatialfit knows", remedy=remedy)
    if not found.values:
        remedy = "Look at the solver's log: it found the program infeasible, or stopped too soon."
        raise UsageError(f"{path} holds no solution", remedy=remedy)
    return found


def _after(pattern: str, text: str) -> float | None:
    match = re.search(rf"{pattern}\s*({_NUMBER})", text)
    return float(match[1]) if match else None


def _pairs(pattern: str, text: str) -> dict[str, float]:
    return {name: float(value) for name, value in re.findall(pattern, text, re.MULTILINE)}


def _limit(status: str) -> Limit:
    return next((limit for words, limit in _LIMIT_WORDS.items() if words in status.lower()), "")


def _cplex(text: str) -> SolutionFile | None:
    if "<CPLEXSolution" not in text:
        return None
    best = text[: text.index("</CPLEXSolution>")]
    values = _pairs(r'<variable\s+name="([^"]+)"[^>]*?\svalue="([^"]+)"', best)
    status, objective = int(_after('StatusValue="', best) or 0), _after('objectiveValue="', best)
    limit: Limit = "gap" if status == 102 else cplex.LIMITS.get(status, "")
    finished, gapless = status in (1, 101, 102), status in (1, 101)
    return SolutionFile("cplex", values, objective, finished, gapless, limit=limit)


def _gurobi(text: str) -> SolutionFile | None:
    if text.startswith("{"):
        document = json.loads(text)
        info = document["SolutionInfo"]
        values = {each["VarName"]: float(each["X"]) for each in document.get("Vars", [])}
        objective, bound = (float(info[k]) if k in info else None for k in ("ObjVal", "ObjBound"))
        finished = info["Status"] == 2
        limit: Limit = "gap" if finished else gurobi.LIMITS.get(info["Status"], "")
        return SolutionFile("gurobi", values, objective, finished, bound=bound, limit=limit)
    if not re.search(r"(?m)^# Objective value =", text):
        return None
    values = _pairs(rf"^(\w+)\s+({_NUMBER})\s*$", text)
    return SolutionFile("gurobi", values, _after("# Objective value =", text))


def _highs(text: str) -> SolutionFile | None:
    status = re.search(r"(?m)^Model status:?\s+(.+)", text)
    if status is None:
        return None
    if text.startswith("Columns"):  # the "pretty" style: index, [basis], lower, upper, primal
        line = rf"^ *\d+ +(?:[A-Z]{{2}} +)?\S+ +\S+ +({_NUMBER}) .*?(\w+)$"
        found = re.findall(line, text.partition("\nRows")[0], re.MULTILINE)
        values = {name: float(value) for value, name in found}
    else:
        columns = text.partition("# Columns")[2].partition("# Rows")[0].partition("# Dual")[0]
        values = _pairs(rf"^(\w+) ({_NUMBER})(?: \d+)?$", columns)
    finished = status[1].strip() == "Optimal"
    objective = _after(r"Objective(?: value:)?", text)
    return SolutionFile("highs", values, objective, finished, limit=_limit(status[1]))


def _scip(text: str) -> SolutionFile | None:
    if not text.startswith(("solution status:", "objective value:", "no solution available")):
        return None
    status = text.partition("\n")[0]
    values = _pairs(rf"^(\w+)\s+({_NUMBER})\s+\(obj:", text)
    finished = "optimal solution found" in status
    objective = _after("objective value:", text)
    return SolutionFile("scip", values, objective, finished, finished, limit=_limit(status))


def _cbc(text: str) -> SolutionFile | None:
    status, found, _ = text.partition("\n")[0].partition(" - objective value")
    if not found:
        return None
    values = _pairs(rf"^(?:\*\*)? *\d+ +(\w+) +({_NUMBER})", text)
    if "infeasible" in status.lower() or "no integer solution" in status:
        values = {}
    objective, finished = _after("objective value", text), status.startswith("Optimal")
    return SolutionFile("cbc", values, objective, finished, limit=_limit(status))


_READERS = (_cplex, _gurobi, _highs, _scip, _cbc)
