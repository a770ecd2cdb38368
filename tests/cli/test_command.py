import subprocess
import sys

import pytest
from typer.main import get_command

from tests.helpers import has, voxfc
from voxfc_cli import __version__
from voxfc_cli.cli.main import app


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


def test_simulate_does_not_write_over_someones_manifest(here):
    (here / "manifest.csv").write_text("mine")
    assert has(voxfc("simulate --out .", code=2).err, "was not simulated")
    assert (here / "manifest.csv").read_text() == "mine"


def test_extract_loads_neither_the_model_nor_data_frames():
    code = "import sys, voxfc_cli.stages.extract; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "nibabel" in loaded
    assert not {"pandas", "scipy.optimize", "voxfc_cli.glm.methods"} & set(loaded)


def test_extract_of_a_cached_atlas_loads_no_library_that_it_does_not_use(here, data, schaefer):
    words = [sys.executable, "-X", "importtime", "-m", "voxfc_cli", "extract", "--out=run"]
    words += [data / "sherlock/manifest.csv", "--atlas", schaefer, "--participant=sub-01"]
    log = subprocess.run(words, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "nibabel" in loaded
    assert not {"nilearn", "pandas", "scipy.optimize", "scipy.signal", "joblib"} & loaded


def commands(group=None, prefix=""):
    for name, command in (group or get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def test_every_command_refuses_two_values_for_a_flag_that_takes_one(here):
    refused = []
    for name, command in commands():
        needed = [one.opts[0] for one in command.params if one.required]
        words = [f"{word}=1" if word.startswith("--") else "1" for word in needed]
        flags = [one for one in command.params if one.opts[0].startswith("--")]
        single = [one.opts[0] for one in flags if not (one.multiple or one.is_flag)]
        for flag in single[:1] + single[-1:]:
            shown = voxfc(name, *words, f"{flag}=1", flag, 2, code=2).err
            assert has(shown, f"{flag} takes one value", "'1' and '2'")
            refused.append(name)
    assert {"run", "extract", "regress", "report", "manifest xcpd"} <= set(refused)
    assert not list(here.iterdir())


@pytest.mark.parametrize("twice", ["--effect 1 --effect=1.0", "--out=a", "--motion --motion"])
def test_a_flag_may_say_the_same_thing_twice(here, twice):
    voxfc(f"simulate --out a --participants 2 --sites 1 --volumes 20 {twice}")
    assert (here / "a/manifest.csv").exists()
