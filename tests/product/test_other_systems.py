"""What differs on Windows and macOS, simulated on whatever system runs the tests."""

import errno
import io
import os
import runpy
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from types import SimpleNamespace

import highspy
import pandas as pd
import psutil
import pytest
from support import small

from spatialfit import files, memory
from spatialfit.backends.adapters.highs import with_new_threads
from spatialfit.errors import UsageError
from spatialfit.monitor import Monitor
from spatialfit.streams import prepare_streams

SAVE = ("fit", "model.sfit", "--out", "out", "--no-figures")
GB = 2**30


def test_redirected_predictions_are_utf8_under_cp1252(project):
    small.plots().assign(site="Łąka").to_csv("plots.csv", index=False)
    small.run(*SAVE)
    small.run("predict", "out", "-o", "saved.csv")
    printed = subprocess.check_output(
        [sys.executable, "-m", "spatialfit", "predict", "out"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert set(pd.read_csv(io.BytesIO(printed)).site) == {"Łąka"}
    assert printed == Path("saved.csv").read_bytes()


@pytest.mark.parametrize("terminal", [False, True])
def test_only_what_people_read_keeps_its_code_page_and_line_ends(monkeypatch, terminal):
    class Device(io.BytesIO):
        def isatty(self):
            return terminal

    out, err = (io.TextIOWrapper(Device(), "cp1252", newline="\r\n") for _ in range(2))
    monkeypatch.setattr("spatialfit.streams.sys", SimpleNamespace(stdout=out, stderr=err))
    prepare_streams()
    for stream in (out, err):
        print("Łé", file=stream, flush=True)
    assert err.buffer.getvalue() == b"\\u0141\xe9\r\n"
    assert out.buffer.getvalue() == (err.buffer.getvalue() if terminal else "Łé\n".encode())


@pytest.mark.parametrize(
    ("cgroup", "expected"), [(None, 48 * GB), ("max", 48 * GB), (3 * GB, 3 * GB), (2**63, 48 * GB)]
)
def test_memory_is_the_machines_unless_a_container_has_less(
    monkeypatch, tmp_path, cgroup, expected
):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=48 * GB))
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    if cgroup:
        (tmp_path / "memory.max").write_text(f"{cgroup}\n", encoding="ascii")
    assert memory.memory_bytes.__wrapped__() == expected


@pytest.fixture
def highs_calls(monkeypatch):
    """Each run and reset of HiGHS, in order, with the thread that made it."""
    calls = []

    def record(name):
        method = getattr(highspy.Highs, name)

        def recorded(*arguments):
            calls.append((name, threading.current_thread()))
            return method(*arguments)

        monkeypatch.setattr(highspy.Highs, name, recorded)

    record("run")
    record("resetGlobalScheduler")
    return calls


def assert_reset_after_the_last_run(calls):
    thread = next(thread for name, thread in calls if name == "run")
    assert thread is not threading.main_thread()
    assert [name for name, caller in calls if caller is thread][-1] == "resetGlobalScheduler"


def test_the_highs_backend_ends_its_workers(highs_calls):
    text = small.TABLES + (
        "estimate a; estimate b in [-10, 10]; estimate s in [2, 4] step 2;"
        "fit plots.value = a + sum(trees within 20: b * exp(-distance / s)); minimize absolute;"
    )
    small.fit(text, backend="highs", options={"threads": "2"})
    main = threading.main_thread()
    assert_reset_after_the_last_run([call for call in highs_calls if call[1] is not main])


def test_a_failed_solve_ends_its_workers(highs_calls):
    with pytest.raises(ZeroDivisionError):
        with_new_threads(lambda: highs_calls.clear() or 1 / 0)
    assert [name for name, _ in highs_calls] == ["resetGlobalScheduler"]


def test_work_under_a_time_limit_ends_the_workers_of_highs(highs_calls):
    Monitor(600).attempt(lambda: highspy.Highs().run())
    highs_calls[0][1].join(30)
    assert_reset_after_the_last_run(highs_calls)


def hold_open(monkeypatch, name, refusals=1000):
    """Refuse to rename a file, or to rename another over it, as Windows does while it is open."""
    move, left = Path.replace, iter(range(refusals))

    def replace(source, target):
        if name in (source.name, target.name) and next(left, None) is not None:
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 32 if source.name == name else 5
            raise error
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(files, "_RETRY_SECONDS", (0, 0, 0))


@pytest.mark.parametrize("words", [SAVE, ("predict", "out", "-o", "out/fitted.csv")])
def test_an_output_that_is_open_in_excel_is_named_and_kept(project, monkeypatch, words):
    small.run(*SAVE)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    hold_open(monkeypatch, "fitted.csv")
    message = small.run(*words, code=2).stderr
    assert "fitted.csv: Access is denied\nIf it is open in Excel" in message
    assert "free space" not in message
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_file_that_is_open_for_a_moment_is_written(tmp_path, monkeypatch):
    hold_open(monkeypatch, "a.csv", refusals=2)
    files.write_text(tmp_path / "a.csv", "new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


@pytest.mark.parametrize(
    ("code", "ending"), [(errno.ENOSPC, "free space."), (errno.EACCES, "can write to.")]
)
def test_other_failures_to_write_do_not_blame_excel(tmp_path, code, ending):
    with pytest.raises(UsageError) as caught, files.atomic_path(tmp_path / "new.csv"):
        raise OSError(code, os.strerror(code))
    assert caught.value.remedy.endswith(ending)
    assert "Excel" not in caught.value.remedy


def test_an_input_that_excel_has_locked_gets_the_same_advice(project, monkeypatch):
    unlocked = Path.open

    def locked(path, *arguments, **keywords):
        if path.name == "plots.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return unlocked(path, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", locked)
    assert "open in Excel" in small.run("fit", "model.sfit", code=2).stderr


@pytest.mark.parametrize("module", [__name__, "spatialfit.files", "support.small", "<run_path>"])
def test_a_missing_encoding_is_an_error_in_our_modules_alone(module):
    warnings.warn_explicit("no encoding", EncodingWarning, "other.py", 1, module="pulp.apis")
    with pytest.raises(EncodingWarning):
        warnings.warn_explicit("no encoding", EncodingWarning, "ours.py", 1, module=module)


@pytest.mark.skipif(not sys.flags.warn_default_encoding, reason="`tasks.py test` turns this on")
def test_reading_in_the_default_encoding_fails():
    read = Path(__file__).read_text
    with pytest.raises(EncodingWarning):
        read()


@pytest.mark.parametrize(
    ("system", "python"), [("win32", "Scripts/python.exe"), ("darwin", "bin/python")]
)
def test_tasks_install_once_and_need_no_shell(tmp_path, monkeypatch, system, python):
    calls, venv = [], tmp_path / "my venv"

    def call(words, cwd, env):
        calls.append((Path(words[0]), words[2], env.get("PYTHONWARNDEFAULTENCODING")))
        (venv / python).parent.mkdir(parents=True, exist_ok=True)
        return 3 if words[-1] == "failing" else 0

    monkeypatch.setenv("VENV", str(venv))
    monkeypatch.setattr(subprocess, "call", call)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        tasks = runpy.run_path(str(small.ROOT / "tasks.py"))
    tasks["test"]([])
    with pytest.raises(SystemExit, match="3"):
        tasks["test"](["failing"])
    setup = [(Path(sys.executable), "venv", None), (venv / python, "pip", None)]
    assert calls == [*setup, *2 * [(venv / python, "pytest", "1")]]
