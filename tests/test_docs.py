"""The documented commands, configs and links."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.helpers import COMMAND, ROOT, has, make, replace_in, same_results, table, voxfc
from voxfc_cli.cli.help import PAGES as HELP
from voxfc_cli.inputs.config import read_config
from voxfc_cli.settings import ExtractSettings, RegressSettings, SlurmSettings, XcpdSettings, flag

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
RECIPES = [name for name, path in PAGES.items() if path.parent.name == "guide"]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def command_lines(page, kind):
    lines = "".join(blocks(page, kind)).replace("\\\n", "").splitlines()
    return [line.removeprefix("voxfc ") for line in lines if line.startswith("voxfc ")]


def flags_by_command(group=None, prefix=""):
    found = {}
    for name, command in (group or COMMAND).commands.items():
        if hasattr(command, "commands"):
            found |= flags_by_command(command, f"{name} ")
        else:
            found[prefix + name] = {o for p in command.params for o in p.opts if o.startswith("--")}
    return found


def follow(page):
    """Run a page's blocks in order, and return what its Python defines.

    A `text` block must be part of what the last command printed.
    """
    names, shown = {}, ""
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", PAGES[page].read_text(), re.DOTALL):
        if kind == "sh":
            lines = block.replace("\\\n", "").splitlines()
            shown = "".join(voxfc(line.removeprefix("voxfc ")).out for line in lines)
        elif kind == "python":
            exec(block, names)
        elif kind == "text" and shown:
            assert has(" ".join(shown.split()), " ".join(block.split()))
    return names


@pytest.mark.usefixtures("here", "blank_figures")
@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page, "sh")])
def test_documented_commands_run_and_print_what_the_page_shows(page):
    made = follow(page)
    assert page not in RECIPES or blocks(page, "text")
    if page == "connectomes.md":
        assert made["accuracy"] > 0.8  # chance is 0.5
        assert made["partial"].shape == (40, 4, 4)
    if page == "several-sites.md":
        assert same_results("run", "pooled")


def test_make_demo_prints_estimates_beside_the_truth(here):
    assert has(make("demo", f"OUT={here}"), "truth", "diagnosis[T.autism]", "report.html")


def test_the_python_example_runs(here, capsys):
    follow("python.md")
    assert has(capsys.readouterr().out, "diagnosis[T.autism]")


def test_the_other_documented_commands_have_real_flags():
    known = flags_by_command()
    for line in (line for page in PAGES for line in command_lines(page, "bash")):
        name = next(name for name in known if line.startswith(name))
        assert {word for word in shlex.split(line) if word.startswith("--")} <= known[name]


@pytest.mark.parametrize(("name", "flags"), flags_by_command().items())
def test_help_starts_with_a_few_flags_has_them_all_and_ends_with_an_example(name, flags):
    text = voxfc(f"{name} --help").out
    sections = dict(re.findall(r"^(\w.*):\n((?:  .*\n)+)", text, re.M))
    shown = {heading: re.findall(r"^  (--[\w-]+)", own, re.M) for heading, own in sections.items()}
    first = next(heading for heading in shown if shown[heading])
    assert first == "What most people need"
    assert shown[first] == HELP[name.split()[-1]].most_needed.split()
    assert len(shown[first]) <= 5
    assert max(map(len, shown.values())) <= 8
    assert sorted(chain(*shown.values())) == sorted(flags - {"--participant_label"})
    assert text.endswith(sections["Example"])
    command = COMMAND
    for word in name.split():
        command = command.commands[word]
    for line in sections["Example"].splitlines():
        command.make_context(name, shlex.split(line.removeprefix(f"  voxfc {name} ")))


def test_the_programs_help_puts_every_command_in_a_group_and_ends_with_an_example():
    commands, others = voxfc("--help").out.split("Other options:")
    assert set(re.findall(r"^  ([a-z-]+)  ", commands, re.M)) == set(COMMAND.commands)
    assert others.endswith("voxfc run demo/config.toml\n")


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
