"""No fault, limit or Ctrl-C after the search may lose a fit or mix it with another."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import small

from spatialfit.monitor import Monitor

posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes, devices and limits")
SAVE = ("fit", "model.sfit", "--out", "out")
ANOTHER_FIT = ("--set", "scale.max=4", "--no-figures")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def command(*words, **how):
    return subprocess.run(
        [sys.executable, "-m", "spatialfit", *words],
        stderr=subprocess.PIPE,
        text=True,
        **how,
        encoding="utf-8",
    )


def forever(*_):
    while True:
        try:
            time.sleep(0.01)
        except Exception:
            continue


def ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)
    forever()


def test_out_replaces_our_files_as_a_set_and_no_others(project):
    (project / "out").mkdir()
    theirs = {"notes.txt": b"mine", "map.png": b"my own map", "profiles.png": b"soil profiles"}
    for name, content in theirs.items():
        (project / "out" / name).write_bytes(content)
    assert "map.png is not from spatialfit" in small.run(*SAVE).stderr
    assert "influence.png" in contents("out")
    (project / "model.sfit").write_text(
        'points p from "plots.csv"; estimate a; fit p.value = a;', encoding="utf-8"
    )
    small.run(*SAVE, "--no-figures")
    assert contents("out").items() >= theirs.items()
    assert contents("out").keys() - theirs.keys() == {"fit.json", "estimates.csv", "fitted.csv"}


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), PermissionError(13, "it is open")])
@pytest.mark.parametrize("step", [0, 2, 5, 7])
def test_saving_never_mixes_two_fits(project, monkeypatch, step, fault):
    small.run(*SAVE, "--no-figures")
    before, move, moments = contents("out"), Path.replace, []

    def replace(source, target):
        seen = {name: text for name, text in contents("out").items() if name[0] != "."}
        moments.append({text == before[name] for name, text in seen.items()})
        if len(moments) == step + 1:
            raise fault
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    result = small.run(*SAVE, *ANOTHER_FIT, code=2 if isinstance(fault, OSError) else 1)
    assert contents("out") == before
    assert {True, False} not in moments  # so a kill at any moment would not mix them either
    assert "Proven best fit" in result.stdout


@posix
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
def test_a_full_stdout_loses_nothing(project):
    with Path("/dev/full").open("w", encoding="utf-8") as full:
        done = command(*SAVE, "--no-figures", stdout=full)
    assert (done.returncode, done.stderr[:30]) == (1, "error: cannot print the result")
    assert json.loads(contents("out")["fit.json"])["objective"] == pytest.approx(small.optimum())


@posix
def test_a_geotiff_that_cannot_be_written_keeps_the_old_one(project):
    import resource

    small.run(*SAVE, "--no-figures")
    (project / "map.tif").write_text("old", encoding="utf-8")
    done = command(
        *("predict", "out", "--grid", "1.5", "-o", "map.tif"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert (done.returncode, "cannot write map.tif" in done.stderr) == (2, True)
    assert [path.read_text(encoding="utf-8") for path in project.glob("*.tif")] == ["old"]


def test_a_workbook_named_with_its_sheet_is_not_overwritten(project):
    small.plots().to_excel("book.xlsx", sheet_name="plots", index=False)
    words = ("fit", "model.sfit", "--data", "plots=book.xlsx#plots", "--report", "book.xlsx")
    assert "is an input" in small.run(*words, code=2).stderr


def hit_time_limit(*_):
    """Be cancelled here, as at the time limit, however slow or fast the machine is."""
    threading.current_thread().cancel()
    forever()


PHASES = {
    "spatialfit.api.result.estimate_covariance": "standard errors",
    "spatialfit.api.result.assess_uncertainty": "without intervals",
    "spatialfit.report.error_figures.agreement": "without figures",
}


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("cause", ["limit", "ctrl-c"])
def test_a_stop_after_the_search_still_gives_the_fit(project, monkeypatch, phase, cause):
    monkeypatch.setattr(phase, ctrl_c if cause == "ctrl-c" else hit_time_limit)
    more = ["--intervals", "--no-figures"] if "assess" in phase else []
    more = ["--no-figures"] if "covariance" in phase else more
    result = small.run(*SAVE, "--time-limit", 1000, *more)
    assert PHASES[phase] in result.stderr
    assert ("interrupted" in result.stderr) == (cause == "ctrl-c")
    assert json.loads(contents("out")["fit.json"])["objective"] == pytest.approx(small.optimum())


@posix
def test_the_time_limit_ends_a_read_that_never_would(project, monkeypatch):
    small.fit()  # the imports
    attempt = Monitor.attempt
    monkeypatch.setattr(Monitor, "attempt", lambda self, work: attempt(self, work, grace=1))
    os.mkfifo("stuck.csv")
    words = ("fit", "model.sfit", "--data", "trees=stuck.csv", "--time-limit", 1)
    assert "time limit ran out while reading" in small.run(*words, code=1).stderr


def within(seconds, work):
    return Monitor(seconds).attempt(work, grace=0)


def test_nested_limits_each_end_their_own_work():
    before = set(threading.enumerate())
    assert within(60, lambda: [within(0.05, forever)]) == [None]
    assert within(0.05, lambda: [within(60, forever)]) is None
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@posix
def test_a_time_limit_sends_its_host_no_signal():
    async def host():
        signals = []
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, signals.append, "SIGINT")
        assert within(0.05, forever) is None
        await asyncio.sleep(0.05)
        return signals

    assert asyncio.run(host()) == []


def test_a_time_limit_holds_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(within, 0.05, forever).result(30) is None
