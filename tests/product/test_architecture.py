import ast

from support.small import ROOT

import spatialfit

STAGES = [
    "language", "data", "compiler", "formulations", "writers", "backends", "results",
    "exchange", "inference", "tools", "report", "api", "cli",
]  # fmt: skip


def test_no_stage_imports_a_later_one():
    backwards = []
    for rank, stage in enumerate(STAGES):
        files = list((ROOT / "spatialfit" / stage).rglob("*.py"))
        assert files
        for path in files:
            for node in ast.walk(ast.parse(path.read_text())):
                parts = (getattr(node, "module", None) or "").split(".")
                if parts[0] == "spatialfit" and set(parts[1:2]) & set(STAGES[rank + 1 :]):
                    backwards.append(f"{path.name} imports {node.module}")
    assert backwards == []


def test_every_public_name_exists():
    assert [name for name in spatialfit.__all__ if not hasattr(spatialfit, name)] == []
