import os
import shutil
import signal
import threading

import pytest
from support.small import FOLDER


@pytest.fixture(scope="session", autouse=True)
def no_encoding_warnings_in_subprocesses():
    """They lack pytest's filters, and would print other libraries' warnings on stderr."""
    os.environ.pop("PYTHONWARNDEFAULTENCODING", None)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts background jobs with it ignored, and the tests that send it would hang."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A scratch copy of the small example, as the working folder."""
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
