"""What release 03231a0 stored, and `format-1.zip` lacks, must open in every later one.

Never regenerate `release-03231a0.zip`. Its data are simulated, and it holds:

- `visits/`: two visits of people in families, with confounds, censoring, networks, and one mask
  that cuts region 4. Its results have --repeated, --cluster, --covariates, --networks, the checks
  of motion and sites, and a report.
- `surface/`: denoised GIFTI scans, with a mesh, geodesics and CIFTI matrices.
- `study/`: a study with --design.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import edit_manifest, has, replace_in, stamps, table, voxfc


@pytest.fixture(autouse=True)
def _stored(here):
    shutil.unpack_archive(Path(__file__).with_name("release-03231a0.zip"))


def faults(folder, stage="regress"):
    """The reason for each item of a stage that is not done."""
    stages = json.loads(voxfc(f"status {folder}/run --json --verify").out)["stages"]
    problems = (p for part in stages if part["stage"] == stage for p in part["problems"])
    return {problem["item"]: problem["reason"] for problem in problems}


def command_of(folder, name):
    record = json.loads(Path(folder, "run/results", name, "analysis.json").read_text())
    return record["commands"][-1].removeprefix("voxfc ")


def test_only_the_results_that_were_corrected_are_stale():
    before = stamps(".")
    for folder in ("visits", "surface"):
        assert not any(faults(folder, stage) for stage in ("extract", "estimate-cov", "pairs"))
    assert not faults("surface")
    assert faults("visits") == {
        "masked": "an earlier voxfc gave roi-mean only the voxels that all scans of a group shared",
        "unwatched": "an earlier voxfc did not notice when the confounds behind mean_fd changed",
    }
    assert stamps(".") == before


@pytest.mark.parametrize(
    ("folder", "name"), [("visits", "default"), ("visits", "families"), ("surface", "default")]
)
def test_results_give_a_report_and_come_out_the_same_from_new_summaries(monkeypatch, folder, name):
    line = command_of(folder, name)
    monkeypatch.chdir(folder)
    assert has(voxfc(line).err, "is up to date")
    assert has(Path(voxfc("report run --name", name).out.strip()).read_text(), "primary method")
    kept = stamps("run/scans") | stamps("run/fits") | stamps("run/distances")
    lead = table(results=name).query("primary").method.iloc[0]
    unnamed = line.replace(f"--name {name}", "")
    assert has(voxfc(unnamed, "--name", "again", "--primary", lead).err, "summarising")
    assert stamps().items() > kept.items()
    for path in Path("run/results", name).glob("*.parquet"):
        then, now = table(path.stem, results=name), table(path.stem, results="again")
        if path.stem == "participants":  # the means of region 4 now have each scan's own voxels
            then, now = (t.assign(roi_mean_r=t.roi_mean_r[t.roi_b < 4]) for t in (then, now))
        if "method" in now:  # the new default method changes no number of the old ones
            now = now[now.method != "noise-matched"].reset_index(drop=True)
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-3, atol=1e-5)


def test_results_keep_their_lead_until_they_are_overwritten(monkeypatch):
    line = command_of("visits", "default")
    monkeypatch.chdir("visits")
    before, lead = stamps("run/results"), table().query("primary").method.iloc[0]
    shown = voxfc(line)
    assert has(shown.out + shown.err, f"Primary method: {lead}", "with --overwrite")
    assert has(voxfc(line, "--min-distance", 6).err, "is up to date")
    assert has(voxfc(line, "--min-distance", "auto", code=2).err, "other settings")
    assert stamps("run/results") == before
    voxfc(line, "--overwrite")
    assert table().query("method == 'noise-matched'").se.count()


@pytest.mark.parametrize("name", ["masked", "unwatched"])
def test_corrected_results_still_open_and_their_own_command_mends_them(monkeypatch, name):
    line = command_of("visits", name)
    monkeypatch.chdir("visits")
    assert has(Path(voxfc("report run --name", name).out.strip()).read_text(), "Do not use these")
    before = table(results=name).estimate
    voxfc(line)
    assert name not in faults(".")
    assert ((table(results=name).estimate - before).abs().max() > 1e-4) == (name == "masked")


@pytest.mark.parametrize(
    ("change", "name", "reason"),
    [
        (lambda: edit_manifest(lambda rows: rows.assign(years=1)), "default", "covariates"),
        (lambda: edit_manifest(lambda rows: rows.assign(mean_fd=0.1)), "default", "head motion"),
        (lambda: replace_in("scores.csv", "sub-0001,", "sub-0001,1"), "families", "scores.csv"),
        (lambda: replace_in("networks.csv", "4,Y", "4,X"), "families", "networks"),
    ],
)
def test_an_edit_still_makes_them_stale(monkeypatch, change, name, reason):
    monkeypatch.chdir("visits")
    change()
    assert has(faults(".")[name], reason, "changed")


def test_the_study_resumes():
    line = "study baseline --design crossover --out study --replicates 2 --participants 12"
    assert has(voxfc(f"{line} --method disattenuated --bootstrap 20").err, "0 replicates to run")
