"""`status` answers a finished run from the cache, and only while nothing behind it has changed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import REGRESS, edit_manifest, flip_a_bit, replace_in, stamps, voxfc
from voxfc_cli.state import remembered

BIDS = Path("data/sub-01/func/sub-01_task-rest_bold.nii.gz")
RUN = Path("run")


def answer(*flags):
    return json.loads(voxfc("status --json run", *flags).out)


@pytest.fixture(scope="module")
def reported(original, tmp_path_factory):
    """With every kind of input: a BIDS scan, its sidecars, confounds and a second table."""
    folder = shutil.copytree(original, tmp_path_factory.mktemp("reported") / "cohort")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        BIDS.parent.mkdir(parents=True)
        os.rename("scans/sub-0001_bold.nii.gz", BIDS)
        replace_in("manifest.csv", "scans/sub-0001_bold.nii.gz", str(BIDS))
        Path("data/task-rest_bold.json").write_text('{"RepetitionTime": 2}')
        Path("data/sub-01/sub-01_bold.json").write_text("{}")
        Path("moved.tsv").write_text("framewise_displacement\n" + "0.1\n" * 50)
        people = "".join(f"sub-{k:04},{k % 7}\n" for k in range(1, 25))
        Path("scores.csv").write_text(f"participant_id,score\n{people}")
        edit_manifest(lambda f: f.assign(tr="", confounds=["moved.tsv"] + [""] * 23))
        voxfc("run config.toml --stage extract --stage estimate-cov")
        voxfc(REGRESS, "--covariates=scores.csv", "--method=voxel", "--overwrite")
        voxfc("report run")
        assert remembered.recall(RUN).complete
    return folder


@pytest.fixture
def known(reported, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(reported, tmp_path / "cohort"))
    assert remembered.recall(RUN) is None
    assert answer()["complete"]
    assert remembered.recall(RUN)


def first(pattern):
    return min(RUN.glob(pattern))


CHANGES = {
    "manifest": lambda: replace_in("manifest.csv", "autism", "AUTISM"),
    "covariates": lambda: replace_in("scores.csv", ",3", ",4"),
    "atlas": lambda: flip_a_bit("atlas.nii.gz"),
    "labels": lambda: flip_a_bit("labels.tsv", 0.9),
    "scan": lambda: shutil.copy(BIDS, "scans/sub-0002_bold.nii.gz"),
    "scan gone": lambda: os.remove(BIDS),
    "confounds": lambda: replace_in("moved.tsv", "0.1", "0.2"),
    "new sidecar": lambda: Path("scans/sub-0002_bold.json").write_text('{"RepetitionTime": 3}'),
    "nearer sidecar": lambda: replace_in(
        "data/sub-01/sub-01_bold.json", "{}", '{"RepetitionTime": 3}'
    ),
    "new inherited sidecar": lambda: Path("data/sub-01/sub-01_task-rest_bold.json").write_text(
        '{"RepetitionTime": 3}'
    ),
    "extracted scan": lambda: first("scans/*").unlink(),
    "parcels": lambda: first("parcels/*").unlink(),
    "fit": lambda: first("fits/*/*").write_text(""),
    "table": lambda: os.remove("run/coverage.parquet"),
    "matrix": lambda: flip_a_bit(first("results/*/matrices/*")),
    "figure": lambda: flip_a_bit(first("results/*/figures/*")),
    "other results": lambda: Path("run/results/second").mkdir(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_change_is_seen(known, change, monkeypatch):
    before = answer()
    CHANGES[change]()
    found = answer()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("empty").absolute()))
    assert found == answer() != before


def test_the_answer_needs_no_numerical_library_and_leaves_the_run_alone(known):
    before, words = stamps(), [sys.executable, "-X", "importtime", "-m", "voxfc_cli"]
    done = subprocess.run([*words, "status", "--json", RUN.absolute()], capture_output=True)
    assert json.loads(done.stdout) == answer() | {"run": str(RUN.absolute())}
    assert not [name for name in (b"numpy", b"pyarrow", b"nibabel") if name in done.stderr]
    assert stamps() == before


def test_a_faulty_cache_costs_nothing_and_verify_never_uses_it(known, monkeypatch):
    expected = answer()
    assert answer("--verify")["not_checked"] != expected["not_checked"]
    remembered._entry_file(RUN).write_text("{")
    assert answer() == expected
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("manifest.csv").absolute()))
    assert answer() == expected
