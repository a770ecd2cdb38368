from pathlib import Path

import pytest
from nilearn.datasets import get_data_dirs

from voxfc_cli.inputs.atlases.schaefer import cache_roots


@pytest.mark.parametrize("shared", [None, "", "/a", "/a:~/b"])
@pytest.mark.parametrize("own", [None, "c", "c:/d"])
def test_the_cache_is_looked_for_where_nilearn_looks(monkeypatch, shared, own):
    for name, value in (("NILEARN_SHARED_DATA", shared), ("NILEARN_DATA", own)):
        monkeypatch.delenv(name, raising=False)
        if value is not None:
            monkeypatch.setenv(name, value)
    assert cache_roots() == [Path(folder) for folder in get_data_dirs()]
