"""The built-in Schaefer atlas, and its copy in nilearn's cache."""

import shutil
from pathlib import Path

import pytest
from nilearn.datasets import get_data_dirs

from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.atlases.schaefer import BUNDLED, FOLDER, Schaefer, cache_roots

IMAGE, TABLE = (path.name for path in Schaefer(200, 17).files(BUNDLED))


@pytest.mark.parametrize("shared", [None, "", "/a", "/a:~/b"])
@pytest.mark.parametrize("own", [None, "c", "c:/d"])
def test_the_cache_is_looked_for_where_nilearn_looks(monkeypatch, shared, own):
    for name, value in (("NILEARN_SHARED_DATA", shared), ("NILEARN_DATA", own)):
        monkeypatch.delenv(name, raising=False)
        if value is not None:
            monkeypatch.setenv(name, value)
    assert cache_roots() == [Path(folder) for folder in get_data_dirs()]


def test_the_bundled_atlas_is_cbigs_with_its_licence(data):
    for name in (IMAGE, TABLE, "LICENSE.md"):
        assert (BUNDLED / name).read_bytes() == (data / "schaefer" / name).read_bytes()


def test_the_atlas_needs_no_cache_and_a_faulty_one_is_passed_over(here, monkeypatch, capsys):
    monkeypatch.setenv("NILEARN_DATA", str(here))
    assert read_atlas("schaefer200", None).names[200].startswith("17Networks_RH_")
    assert not list(here.iterdir())
    shutil.copytree(BUNDLED, FOLDER)
    assert read_atlas("schaefer200", None).path == here / FOLDER / IMAGE
    Path(FOLDER, IMAGE).write_text("<html>Sign in</html>")
    assert read_atlas("schaefer200", None).path == BUNDLED / IMAGE
    assert "own copy" in capsys.readouterr().err
