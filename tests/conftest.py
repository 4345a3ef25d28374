import os
import shutil

import pytest
from support.small import FOLDER


@pytest.fixture(scope="session", autouse=True)
def no_encoding_warnings_in_subprocesses():
    """They lack pytest's filters, and would print other libraries' warnings on stderr."""
    os.environ.pop("PYTHONWARNDEFAULTENCODING", None)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A scratch copy of the small example, as the working folder."""
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
