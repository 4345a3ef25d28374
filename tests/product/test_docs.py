"""Run the examples in the documentation, page by page, in a copy of the small example."""

import re
import runpy
import shlex

import pytest
from support import small

DOCS = small.ROOT / "docs"


def blocks(page):
    return re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text())


def assert_shown(expected, output):
    assert set(expected.splitlines()) - set(output.splitlines()) <= {""}


@pytest.mark.parametrize("page", ["tutorial", "language", "forms", "reference"])
def test_examples_run(project, page):
    output = ""
    assert blocks(DOCS / f"{page}.md")
    for kind, name, text in blocks(DOCS / f"{page}.md"):
        if kind == "sfit":
            (project / name).write_text(text)
            if "\nfit " in text:
                assert small.run_json("fit", name)["status"] in ("optimal", "refined")
        elif kind == "sh":
            output = "".join(small.run(*shlex.split(line)[1:]).stdout for line in text.splitlines())
        elif kind == "text":
            assert_shown(text, output)
        elif kind == "python":
            exec(text, {})


def test_the_readme_shows_the_demo_as_it_is():
    shown = {kind: text for kind, _, text in blocks(small.ROOT / "README.md")}
    demo = small.ROOT / "examples" / "model1" / "model.sfit"
    assert_shown(shown["sfit"], demo.read_text())
    assert_shown(shown["text"].replace("...", ""), small.run("fit", demo).stdout)


def test_links_lead_somewhere():
    for page in (small.ROOT / "README.md", *DOCS.glob("*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), target
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_paper_is_reproduced(tmp_path, capsys):
    runpy.run_path(str(small.ROOT / "examples" / "paper" / "reproduce.py"))["main"](tmp_path)
    objectives = re.findall(r"(?:paper|ours) +objective +(\S+)", capsys.readouterr().out)
    paper, ours = (list(map(float, objectives[side::2])) for side in (0, 1))
    assert len(ours) == 9
    assert ours == pytest.approx(paper, rel=0.15)
    assert (tmp_path / "figures.png").stat().st_size > 0
