"""The documented commands, configs and links."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from typer.main import get_command

from tests.helpers import ROOT, has, make, replace_in, table, voxfc
from voxfc_cli.cli.main import app
from voxfc_cli.inputs.config import read_config
from voxfc_cli.settings import ExtractSettings, RegressSettings, SlurmSettings, XcpdSettings, flag

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def command_lines(page, kind):
    lines = "".join(blocks(page, kind)).replace("\\\n", "").splitlines()
    return [line.removeprefix("voxfc ") for line in lines if line.startswith("voxfc ")]


def flags_by_command(group=None, prefix=""):
    found = {}
    for name, command in (group or get_command(app)).commands.items():
        if hasattr(command, "commands"):
            found |= flags_by_command(command, f"{name} ")
        else:
            found[prefix + name] = {o for p in command.params for o in p.opts if o.startswith("--")}
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page, "sh")])
def test_documented_commands_run(here, page):
    for line in command_lines(page, "sh"):
        voxfc(line)
    if page == "connectomes.md":
        exec("".join(blocks(page, "python")), made := {})
        assert made["accuracy"] > 0.8  # chance is 0.5
        assert made["partial"].shape == (40, 4, 4)


def test_make_demo_prints_estimates_beside_the_truth(here):
    assert has(make("demo", f"OUT={here}"), "truth", "diagnosis[T.autism]", "report.html")


def test_the_python_example_runs(here, capsys):
    exec("".join(blocks("reference.md", "python")), {})
    assert has(capsys.readouterr().out, "diagnosis[T.autism]")


def test_the_other_documented_commands_have_real_flags():
    known = flags_by_command()
    for line in (line for page in PAGES for line in command_lines(page, "bash")):
        name = next(name for name in known if line.startswith(name))
        assert {word for word in shlex.split(line) if word.startswith("--")} <= known[name]


def test_the_reference_lists_every_flag():
    rows = re.findall(
        r"^\| `([a-z -]+)[^|]*\|[^|]*\| (`--.*) \|$", PAGES["reference.md"].read_text(), re.M
    )
    listed = {name.strip(): set(flags.replace("`", "").split()) for name, flags in rows}
    kinds = XcpdSettings, ExtractSettings, RegressSettings
    listed["bids"] |= {flag(name) for kind in kinds for name in kind.model_fields}
    assert listed == flags_by_command()


def test_example_configs_are_valid(here):
    Path("c.toml").write_text(blocks("reference.md", "toml")[0])
    for path in [Path("c.toml"), *ROOT.glob("configs/*.toml")]:
        assert read_config(path).extract.atlas == ("schaefer200",)
    assert SlurmSettings(**tomllib.loads(blocks("clusters.md", "toml")[0])["slurm"]).partition


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                words = [re.sub(r"[^\w -]", "", text.lower()) for text in headings]
                assert anchor in [text.replace(" ", "-") for text in words], page


def test_a_method_and_a_format_are_added_as_documented(cohort, original):
    package = shutil.copytree(ROOT / "voxfc_cli", cohort / "copy" / "voxfc_cli")
    files = "glm/methods/fisher.py", "inputs/images/mgh.py"
    for name, code in zip(files, blocks("architecture.md", "python"), strict=True):
        (package / name).write_text(code)
    replace_in(package / "settings.py", '"noise-matched"\n]', '"noise-matched", "fisher"\n]')
    formats = package / "inputs/images/formats.py"
    replace_in(formats, "= {\n", '= {\n    ".mgz": open_mgh,\n')
    replace_in(formats, "\n\n# By", "\nfrom .mgh import open_mgh\n# By")
    for path in Path("scans").iterdir():
        nib.save(nib.load(path), str(path).replace(".nii.gz", ".mgz"))
        path.unlink()
    replace_in("manifest.csv", ".nii.gz", ".mgz")
    replace_in("config.toml", "[regress]", '[regress]\nmethod = "fisher"')
    for command in ("check", "run"):
        words = [sys.executable, "-m", "voxfc_cli", command, "../config.toml"]
        subprocess.run(words, cwd="copy", check=True)
    expected = table(run=original / "run").query("method == 'roi-mean'")
    np.testing.assert_allclose(2 * table().estimate, expected.estimate, atol=1e-6)
    fitted = table("fitted", original / "run").query("method == 'roi-mean'")
    numbers = ["correlation", "ci_low", "ci_high"]
    np.testing.assert_allclose(table("fitted")[numbers], fitted[numbers], atol=1e-6)
    results = Path("run/results/default")
    assert json.loads((results / "coefficients.json").read_text())["se"]["Units"] == "artanh(r)"
    page = (results / "report.html").read_text()
    assert has(page, "on Fisher", "artanh(r)")
    assert "2·artanh" not in page
