"""Read the solution files of CPLEX, SCIP, HiGHS, Gurobi and CBC."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

from spatialfit.errors import UsageError
from spatialfit.language.sources import decode

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DEFAULT_GAP = 1e-4  # of CPLEX, Gurobi and HiGHS, whose files do not record the one used


@dataclass(frozen=True)
class SolutionFile:
    """`gap` is None unless the file says that the solver finished; `bound` is seldom recorded."""

    solver: str
    values: dict[str, float]
    objective: float | None
    gap: float | None
    bound: float | None = None
    timed_out: bool = False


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


def _cplex(text: str) -> SolutionFile | None:
    if "<CPLEXSolution" not in text:
        return None
    best = text[: text.index("</CPLEXSolution>")]
    values = _pairs(r'<variable\s+name="([^"]+)"[^>]*?\svalue="([^"]+)"', best)
    status = _after('solutionStatusValue="', best)
    gap = 0.0 if status in (1, 101) else _DEFAULT_GAP if status == 102 else None
    return SolutionFile("cplex", values, _after('objectiveValue="', best), gap, None, status == 107)


def _gurobi(text: str) -> SolutionFile | None:
    if text.startswith("{"):
        document = json.loads(text)
        info = document["SolutionInfo"]
        values = {each["VarName"]: float(each["X"]) for each in document.get("Vars", [])}
        objective, bound = (float(info[k]) if k in info else None for k in ("ObjVal", "ObjBound"))
        gap = _DEFAULT_GAP if info["Status"] == 2 else None
        return SolutionFile("gurobi", values, objective, gap, bound, info["Status"] == 9)
    if not re.search(r"(?m)^# Objective value =", text):
        return None
    values = _pairs(rf"^(\w+)\s+({_NUMBER})\s*$", text)
    return SolutionFile("gurobi", values, _after("# Objective value =", text), None)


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
    gap = _DEFAULT_GAP if status[1].strip() == "Optimal" else None
    objective = _after(r"Objective(?: value:)?", text)
    return SolutionFile("highs", values, objective, gap, None, "time limit" in status[1].lower())


def _scip(text: str) -> SolutionFile | None:
    if not text.startswith(("solution status:", "objective value:", "no solution available")):
        return None
    status = text.partition("\n")[0]
    values = _pairs(rf"^(\w+)\s+({_NUMBER})\s+\(obj:", text)
    gap = 0.0 if "optimal solution found" in status else None
    objective = _after("objective value:", text)
    return SolutionFile("scip", values, objective, gap, None, "time limit" in status)


def _cbc(text: str) -> SolutionFile | None:
    status, found, _ = text.partition("\n")[0].partition(" - objective value")
    if not found:
        return None
    values = _pairs(rf"^(?:\*\*)? *\d+ +(\w+) +({_NUMBER})", text)
    if "infeasible" in status.lower() or "no integer solution" in status:
        values = {}
    gap = 0.0 if status == "Optimal" else None
    return SolutionFile("cbc", values, _after("objective value", text), gap, None, "time" in status)


_READERS = (_cplex, _gurobi, _highs, _scip, _cbc)
