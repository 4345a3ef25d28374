"""Read the solution files of CPLEX, SCIP, HiGHS, Gurobi and CBC."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path

from spatialfit.backends.adapters import cplex, gurobi
from spatialfit.backends.solver_calls import Limit
from spatialfit.errors import UsageError
from spatialfit.language.encoding import decode

_CPLEX_OPTIMAL = (1, 101)  # statuses of a continuous and of a mixed-integer program
_CPLEX_WITHIN_GAP = 102
_GUROBI_OPTIMAL = 2  # within its gap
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
    """What a solver's solution file says.

    Attributes:
        solver: The solver that wrote it, in lower case.
        values: Each variable's value by name. Those that are 0 may be missing.
        objective: The solution's objective, if the file has it.
        finished: Whether the solver calls the solution optimal.
        gap_closed: Whether that status rules out a stop at some wider gap.
        bound: The solver's lower bound, which few files record.
        limit: What stopped the solver, if the file says.
    """

    solver: str
    values: dict[str, float]
    objective: float | None
    finished: bool = False
    gap_closed: bool = False
    bound: float | None = None
    limit: Limit = ""


def read_solution(path: Path) -> SolutionFile:
    """Read a solution file, whose format is told from its content.

    Raises:
        UsageError: It cannot be read, is of no known format, or holds no solution.
    """
    remedy = "Give the solution file of CPLEX (XML), SCIP, HiGHS, Gurobi (.sol or .json) or CBC."
    try:
        text = decode(path.read_bytes())[0].replace("\r\n", "\n").strip()
        solution = next(filter(None, (read(text) for read in _READERS)), None)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}", remedy=remedy) from error
    except (ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{path} is damaged: {error!r}", remedy=remedy) from error
    if solution is None:
        raise UsageError(f"{path} is not a solution file that spatialfit knows", remedy=remedy)
    if not solution.values:
        remedy = "Look at the solver's log: it found the program infeasible, or stopped too soon."
        raise UsageError(f"{path} holds no solution", remedy=remedy)
    return solution


def _number_after(pattern: str, text: str) -> float | None:
    match = re.search(rf"{pattern}\s*({_NUMBER})", text)
    return float(match[1]) if match else None


def _named_values(pattern: str, text: str) -> dict[str, float]:
    """All matches of a pattern whose two groups are a variable's name and its value."""
    return {name: float(value) for name, value in re.findall(pattern, text, re.MULTILINE)}


def _limit_in(status: str) -> Limit:
    return next((limit for words, limit in _LIMIT_WORDS.items() if words in status.lower()), "")


# Each reader returns None if the text is not in its solver's format.


def _cplex(text: str) -> SolutionFile | None:
    if "<CPLEXSolution" not in text:
        return None
    best = text[: text.index("</CPLEXSolution>")]  # a pool of solutions has its best one first
    status = int(_number_after('StatusValue="', best) or 0)
    return SolutionFile(
        "cplex",
        values=_named_values(r'<variable\s+name="([^"]+)"[^>]*?\svalue="([^"]+)"', best),
        objective=_number_after('objectiveValue="', best),
        finished=status in (*_CPLEX_OPTIMAL, _CPLEX_WITHIN_GAP),
        gap_closed=status in _CPLEX_OPTIMAL,
        limit="gap" if status == _CPLEX_WITHIN_GAP else cplex.LIMITS.get(status, ""),
    )


def _gurobi(text: str) -> SolutionFile | None:
    if text.startswith("{"):
        document = json.loads(text)
        info = document["SolutionInfo"]
        values = {entry["VarName"]: float(entry["X"]) for entry in document.get("Vars", [])}
        objective = float(info["ObjVal"]) if "ObjVal" in info else None
        bound = float(info["ObjBound"]) if "ObjBound" in info else None
        finished = info["Status"] == _GUROBI_OPTIMAL
        limit: Limit = "gap" if finished else gurobi.LIMITS.get(info["Status"], "")
        return SolutionFile("gurobi", values, objective, finished, bound=bound, limit=limit)
    if not re.search(r"(?m)^# Objective value =", text):
        return None
    values = _named_values(rf"^(\w+)\s+({_NUMBER})\s*$", text)
    return SolutionFile("gurobi", values, _number_after("# Objective value =", text))


def _highs(text: str) -> SolutionFile | None:
    status = re.search(r"(?m)^Model status:?\s+(.+)", text)
    if status is None:
        return None
    if text.startswith("Columns"):  # the "pretty" style: index, [basis], lower, upper, primal
        line = rf"^ *\d+ +(?:[A-Z]{{2}} +)?\S+ +\S+ +({_NUMBER}) .*?(\w+)$"
        matches = re.findall(line, text.partition("\nRows")[0], re.MULTILINE)
        values = {name: float(value) for value, name in matches}
    else:
        columns = text.partition("# Columns")[2].partition("# Rows")[0].partition("# Dual")[0]
        values = _named_values(rf"^(\w+) ({_NUMBER})(?: \d+)?$", columns)
    finished = status[1].strip() == "Optimal"
    objective = _number_after(r"Objective(?: value:)?", text)
    return SolutionFile("highs", values, objective, finished, limit=_limit_in(status[1]))


def _scip(text: str) -> SolutionFile | None:
    if not text.startswith(("solution status:", "objective value:", "no solution available")):
        return None
    status = text.partition("\n")[0]
    values = _named_values(rf"^(\w+)\s+({_NUMBER})\s+\(obj:", text)
    finished = "optimal solution found" in status
    objective = _number_after("objective value:", text)
    return SolutionFile(
        "scip", values, objective, finished, gap_closed=finished, limit=_limit_in(status)
    )


def _cbc(text: str) -> SolutionFile | None:
    status, marker, _ = text.partition("\n")[0].partition(" - objective value")
    if not marker:
        return None
    values = _named_values(rf"^(?:\*\*)? *\d+ +(\w+) +({_NUMBER})", text)
    if "infeasible" in status.lower() or "no integer solution" in status:
        values = {}
    objective = _number_after("objective value", text)
    finished = status.startswith("Optimal")
    return SolutionFile("cbc", values, objective, finished, limit=_limit_in(status))


_READERS = (_cplex, _gurobi, _highs, _scip, _cbc)
