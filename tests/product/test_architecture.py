import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support.small import ROOT

import spatialfit
from spatialfit.criteria.registry import criterion_names

PACKAGE = ROOT / "spatialfit"
# A module beside the stages, such as `errors`, serves them all and may import none.
STAGES = [
    "criteria", "numerics", "language", "data", "geometry", "compiler", "prediction", "descent",
    "mip", "proof", "search", "backends", "likelihood", "storage", "exchange", "inference",
    "diagnostics", "authoring", "report", "api", "plots", "conformance", "cli", "__main__",
    "__init__",
]  # fmt: skip


def imported(text, package):
    """The modules that some code imports, by any statement or by a call with a literal name."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
            ("import_module", "__import__")
        ):
            name = getattr(node.args[0], "value", None)
            yield resolve_name(name, package) if isinstance(name, str) else "spatialfit"


def stage(module):
    return [*module.split("."), "__init__"][1]


def rank(module):
    """Its place among the stages; the package's own names are the last, as they reach them all."""
    first = stage(module)
    if first in STAGES:
        return STAGES.index(first)
    return -1 if (PACKAGE / f"{first}.py").exists() else len(STAGES) - 1


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        yield ".".join(parts), ".".join(parts[:-1]), path.read_text(encoding="utf-8")


def ours(text, package):
    return [name for name in imported(text, package) if name.split(".")[0] == "spatialfit"]


@pytest.mark.parametrize(
    "line",
    [
        "import spatialfit.report.page",
        "import os, spatialfit.report as r",
        "from spatialfit import report",
        "from spatialfit import load",
        "from spatialfit.report.page import render",
        "from .. import report",
        "from ..report import page",
        "def f():\n    from spatialfit.report import page",
        "importlib.import_module('spatialfit.report')",
        "import_module(f'spatialfit.{name}')",
        "__import__('spatialfit.report')",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert max(map(rank, ours(line, "spatialfit.data"))) > STAGES.index("data")


def test_no_stage_imports_a_later_one():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= set(STAGES)
    backwards = [
        f"{module} imports {name}"
        for module, package, text in modules()
        for name in ours(text, package)
        if rank(name) > rank(module)
    ]
    assert backwards == []


def test_the_search_and_the_linear_programs_do_not_know_each_other():
    crossing = [
        f"{module} imports {name}"
        for module, package, text in modules()
        for name in ours(text, package)
        if {stage(module), stage(name)} in ({"mip", "search"}, {"mip", "proof"})
    ]
    assert crossing == []


def test_no_stage_tests_a_criterions_name():
    """`simulate --noise` has words of its own, and the conformance suite its own oracles."""
    names, found = set(criterion_names()), []
    for module, _, text in modules():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Compare) and "criterion" in ast.unparse(node):
                words = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
                if words & names and not module.startswith("spatialfit.conformance"):
                    found.append(f"{module}: {ast.unparse(node)}")
    assert found == []


def test_every_public_name_exists():
    assert [name for name in spatialfit.__all__ if not hasattr(spatialfit, name)] == []


def test_no_modules_import_each_other_in_a_cycle():
    """A package's `__init__` may import its own modules, and they may import it."""
    known = {module for module, _, _ in modules()}
    graph = {}
    for module, package, text in modules():
        names = ours(text, package)
        targets = {name if name in known else name.rpartition(".")[0] for name in names}
        graph[module] = (targets & known) - {module}
    TopologicalSorter(graph).prepare()


def test_no_class_name_is_used_twice():
    names = Counter(
        node.name
        for _, _, text in modules()
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("page", ["architecture", "method"])
def test_the_files_that_the_docs_name_exist(page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    named = re.findall(r"`([\w/]+\.py)\b", text)
    assert len(named) > 5
    assert [x for x in named if not ((PACKAGE / x).exists() or (ROOT / x).exists())] == []


def test_every_diagnostic_code_is_on_its_page():
    codes = set()
    for module, _, text in modules():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Diagnostic":
                assert isinstance(node.args[0], ast.Constant), f"{module}: {ast.unparse(node)}"
                codes.add(node.args[0].value)
    page = (ROOT / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^\| `([a-z-]+)` \|", page)) == sorted(codes)
