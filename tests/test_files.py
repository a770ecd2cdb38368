"""Whose temporary files are swept, and paths that cannot be relative."""

import ntpath
import os
import subprocess
import sys
from pathlib import Path

import pytest

from voxfc_cli.files import private_name, relative_path, sweep
from voxfc_cli.run.cohort import beside
from voxfc_cli.run.folder import RunFolder


@pytest.mark.skipif(sys.platform != "linux", reason="containers are Linux's")
@pytest.mark.parametrize(
    ("writer", "is_old", "stays"),
    [
        ("alive", False, True),
        ("alive", True, True),
        ("ended", False, False),
        ("in another container", False, True),
        ("in another container", True, False),
    ],
)
def test_a_temporary_file_is_swept_only_once_its_writer_is_gone(here, writer, is_old, stays):
    with subprocess.Popen(["true"]) as ended, pytest.MonkeyPatch.context() as patch:
        if writer != "alive":
            patch.setattr(os, "getpid", lambda: ended.pid)
        if writer == "in another container":  # with the same host name
            patch.setattr(os, "readlink", lambda path: "pid:[1]")
        path = private_name(here / "table")
    path.touch()
    if is_old:
        os.utime(path, (0, 0))
    sweep(here)
    assert path.exists() == stays


def test_a_path_on_another_drive_is_stored_and_read_back_in_full(here, monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *paths: ntpath.relpath("D:/scans", "C:/run"))
    stored = relative_path(Path("manifest.csv"), Path("run"))
    assert Path(stored) == beside(RunFolder(Path("run")), stored) == here / "manifest.csv"
