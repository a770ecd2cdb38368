import os
import shutil
from contextlib import chdir
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.helpers import ROOT, voxfc
from tests.sheets import FORMULA, ON_SHEETS, draw_cohort, write_sheets

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

LONGEST = ("test_docs", "test_surfaces", "test_any_sequence", "test_studies", "test_recovery")


def pytest_collection_modifyitems(items):
    """Start with the files that have the longest tests, so that the workers finish together."""
    items.sort(key=lambda item: item.path.stem not in LONGEST)


@pytest.fixture(scope="session", autouse=True)
def _one_cpu_and_no_network(tmp_path_factory):
    """Commands default to one job, and nilearn's cache holds only what a test put there."""
    with pytest.MonkeyPatch.context() as patch, threadpool_limits(1):
        patch.setenv("NSLOTS", "1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("NILEARN_DATA", str(tmp_path_factory.mktemp("nilearn")))
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        patch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())  # its list of fonts is slow to make
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("VOXFC_TEST_DATA", ROOT.parent / "shared" / "data")).absolute()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set VOXFC_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def schaefer():
    return "schaefer200"


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A small simulated cohort whose `run` has been through `regress`. Do not change it."""
    folder = tmp_path_factory.mktemp("original")
    voxfc("simulate --participants 24 --sites 2 --volumes 50 --effect 1.5 --out", folder)
    with (folder / "config.toml").open("a") as config:
        config.write("bootstrap = 50\npermutations = 100\n")
    voxfc("run --stage extract --stage estimate-cov --stage regress", folder / "config.toml")
    return folder


@pytest.fixture
def finished(original, tmp_path, monkeypatch):
    """Work in a copy of the cohort and its run."""
    folder = shutil.copytree(original, tmp_path / "cohort")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def cohort(finished):
    """Work in a copy of the cohort that has no run yet."""
    shutil.rmtree(finished / "run")
    return finished


@pytest.fixture(scope="session")
def _original_sheets(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("sheets")):
        write_sheets(draw_cohort())
        for line in (ON_SHEETS, "estimate-cov run", f"regress run {FORMULA}"):
            voxfc(line)
    return folder


@pytest.fixture
def sheets(_original_sheets, tmp_path, monkeypatch):
    """Work in a copy of a surface cohort whose `run` has been through `regress`."""
    monkeypatch.chdir(folder := shutil.copytree(_original_sheets, tmp_path / "sheets"))
    return folder


@pytest.fixture
def blank_figures(monkeypatch):
    """Have a report build its figures, but save blank ones, for a test that looks at none.

    Rendering takes most of a report's time. A test whose data could trouble it does without this.
    """
    from matplotlib.figure import Figure

    from voxfc_cli.report import gallery

    png, svg = gallery.as_png(Figure((1, 1))), gallery.as_svg(Figure((1, 1)))
    monkeypatch.setattr(gallery, "as_png", lambda figure: png)
    monkeypatch.setattr(gallery, "as_svg", lambda figure: svg)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
