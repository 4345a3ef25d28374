import shutil

import pytest
from support.small import FOLDER


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A scratch copy of the small example, as the working folder."""
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
