"""Run the demo, the tests or another task of a clone, on any system and in any shell.

Each task first installs what it needs into the virtual environment .venv, or the one that the
environment variable VENV names. Words after the task go to its program, as in
`python tasks.py test tests/language`.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / os.environ.get("VENV", ".venv")
PYTHON = VENV / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
OLDEST_PYTHON = (3, 11)
DEMO_MODEL = "examples/demo/model.sfit"
DEMO_FIT = ("fit", DEMO_MODEL, "--out", "out/demo", "--report", "out/demo/report.html")


def run(*words, python=PYTHON, **variables):
    """Run Python in the clone, with more environment variables. If it fails, exit with its code."""
    sys.stdout.flush()
    code = subprocess.call([str(python), *words], cwd=ROOT, env={**os.environ, **variables})
    if code:
        sys.exit(code)


def install(extra):
    """Install the clone with one of its extras, or "base" for none, unless that is up to date."""
    stamp = VENV / f"has-{extra}"
    if stamp.exists() and stamp.stat().st_mtime >= (ROOT / "pyproject.toml").stat().st_mtime:
        return
    if not any(PYTHON.parent.glob("pip*")):  # an interrupted set-up leaves a Python without pip
        if sys.version_info < OLDEST_PYTHON:
            sys.exit("spatialfit needs Python 3.11 or later. Run this with a newer one.")
        run("-m", "venv", str(VENV), python=sys.executable)
    print(f"Installing into {VENV}. The first time takes a few minutes.")
    run("-m", "pip", "install", "--quiet", "--editable", "." if extra == "base" else f".[{extra}]")
    stamp.touch()


def demo(words):
    install("base")
    run("-m", "spatialfit", *DEMO_FIT, *words)
    model = (ROOT / DEMO_MODEL).read_text(encoding="utf-8")
    print("\nThe truth:", re.search(r"(?m)^# simulate\.py.* from (.*)", model)[1])
    print("\nA local optimiser ends where its starting guess leads:")
    run("examples/demo/local_search.py")
    print(f"\nOpen {Path(DEMO_FIT[-1])} in a browser.")


def test(words):
    install("test")
    # The variable turns on EncodingWarning, which pyproject.toml makes an error in our own code.
    run("-m", "pytest", "-q", "-nauto", "--maxprocesses=4", *words, PYTHONWARNDEFAULTENCODING="1")


def lint(words):
    install("dev")
    run("-m", "ruff", "check", *words)
    run("-m", "ruff", "format", "--check", *words)
    run("-m", "mypy")


def paper(words):
    install("base")
    run("examples/paper/reproduce.py", *(words or ["out/paper"]))


def bench(words):
    install("benchmark")
    run("-m", "benchmarks", *words)


def main():
    tasks = {task.__name__: task for task in (demo, test, lint, paper, bench)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("words", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    try:
        tasks[arguments.task](arguments.words)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
