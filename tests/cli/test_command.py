import inspect
import subprocess
import sys

import pandas as pd
import pytest

from tests.helpers import has, table, voxfc
from voxfc_cli import __version__, api


def test_help_imports_no_numerical_library():
    words = [sys.executable, "-X", "importtime", "-m", "voxfc_cli", "regress", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "pandas", "pyarrow", "nibabel", "matplotlib"}


def test_version():
    assert voxfc("--version").out == f"voxfc {__version__}\n"


def test_the_shell_completes_commands_and_flags(monkeypatch):
    monkeypatch.setenv("_VOXFC_COMPLETE", "complete_bash")
    for words, expected in (("voxfc est", "estimate-cov"), ("voxfc regress --boo", "--bootstrap")):
        monkeypatch.setenv("COMP_WORDS", words)
        monkeypatch.setenv("COMP_CWORD", str(words.count(" ")))
        assert voxfc("").out.split() == [expected]


def test_the_api_gives_what_the_commands_give(cohort, original):
    first = api.extract("manifest.csv", atlas="atlas.nii.gz", labels="labels.tsv", out="run")
    assert first == api.Outcome(done=24, skipped=0)
    assert api.estimate_cov("run", group_by="site").done == 8
    found = api.regress(
        "run", formula="diagnosis + age + sex + site", bootstrap=50, permutations=100
    )
    pd.testing.assert_frame_equal(found, table(run=original / "run"))
    assert not api.status("run")["complete"]
    pd.testing.assert_frame_equal(api.run("config.toml"), found)
    assert api.report("run").is_file()
    assert api.status("run")["complete"]
    with pytest.raises(api.VoxfcError, match="Did you mean 'bootstrap'"):
        api.regress("run", formula="age", bootstap=10)


def test_the_released_functions_keep_their_arguments():
    released = {
        "extract": "manifest atlas out options",
        "estimate_cov": "run options",
        "regress": "run formula options",
        "report": "run name",
        "run": "config options",
        "simulate": "out options",
        "status": "run verify",
    }
    for name, arguments in released.items():
        assert list(inspect.signature(getattr(api, name)).parameters) == arguments.split()


def test_simulate_does_not_write_over_someones_manifest(here):
    (here / "manifest.csv").write_text("mine")
    assert has(voxfc("simulate --out .", code=2).err, "was not simulated")
    assert (here / "manifest.csv").read_text() == "mine"
