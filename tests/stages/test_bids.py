"""The BIDS App."""

import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import QUICK, VOXFC, has, table, voxfc
from tests.inputs.datasets.test_xcpd import write_study
from voxfc_cli import api

FIRST = "bids fmriprep run participant --atlas atlas.nii.gz --labels labels.tsv --task rest"
GROUP = f"bids fmriprep run group --formula 'diagnosis + age + sex + site' {QUICK}"
NAME = "fmriprep/{0}/func/{0}_task-{1}_space-MNI152NLin6Asym_desc-preproc_bold.nii.gz"


@pytest.fixture
def fmriprep(cohort):
    rows = pd.read_csv("manifest.csv")
    for person, scan in zip(rows.participant_id, rows.pop("bold"), strict=True):
        Path("fmriprep", person, "func").mkdir(parents=True)
        shutil.move(scan, NAME.format(person, "rest"))
        Path(NAME.format(person, "other")).touch()
    rows.to_csv("participants.tsv", sep="\t", index=False)
    Path("manifest.csv").unlink()
    return rows.participant_id.tolist()


def test_an_array_of_tasks_and_then_the_group_give_the_plain_runs_numbers(
    fmriprep, original, blank_figures
):
    late = shutil.move("fmriprep/sub-0024", "late")  # which fMRIPrep has yet to finish
    parts = fmriprep[:8], [name.removeprefix("sub-") for name in fmriprep[8:16]], fmriprep[16:23]
    words = [VOXFC, *FIRST.split(), "--participant-label"]
    tasks = [subprocess.Popen([*words, *part], stderr=subprocess.PIPE, text=True) for part in parts]
    for task, part in zip(tasks, parts, strict=True):
        assert has(task.communicate()[1], f"{len(part)} scans extracted")
        assert task.returncode == 0
    shutil.move(late, "fmriprep/sub-0024")
    refusal = voxfc(GROUP, code=2).err
    assert has(refusal, "lacks scans of 1 participant: sub-0024")
    assert "1 scan extracted" in voxfc(refusal.split("`voxfc")[1].split("`")[0]).err
    assert has(voxfc(GROUP).out, "report.html")
    pd.testing.assert_frame_equal(table(), table(run=original / "run"))
    assert api.status("run")["complete"]
    assert "is up to date" in voxfc(f"{GROUP} --task rest --atlas atlas.nii.gz").err


def test_a_failed_scan_stops_nobody_else_and_can_be_left_out(fmriprep, blank_figures):
    Path(NAME.format("sub-0003", "rest")).write_text("cut off")
    assert has(voxfc(f"{FIRST} --summaries-only", code=1).err, "23 scans extracted", "sub-0003")
    assert has(voxfc(GROUP, code=2).err, "sub-0003 is failed", "--leave-out")
    voxfc(f"{GROUP} --leave-out 0003")
    assert table().n.max() == 23
    voxfc(f"bids fmriprep run group {QUICK} --participant_label", *fmriprep[4:])
    assert table(results="mean")[["term", "n"]].drop_duplicates().values.tolist() == [
        ["Intercept", 20]
    ]


def test_slips_are_refused(fmriprep):
    assert has(voxfc(GROUP, code=2).err, "participant` first")
    assert has(voxfc(f"{FIRST} --participant-label 99", code=2).err, "no participant '99'")
    assert has(voxfc("bids fmriprep run subject", code=2).err, "participant or group")
    assert has(voxfc(f"{FIRST} 0001", code=2).err, "--participant-label")
    assert has(voxfc("bids fmriprep fmriprep participant", code=2).err, "folder of its own")
    assert has(voxfc("bids scans run participant", code=2).err, "no outputs of fMRIPrep or XCP-D")
    voxfc(f"{FIRST} --participant-label 0001 --min-coverage 0.6")
    assert has(voxfc(f"{GROUP} --min-coverage 0.5", code=2).err, "was 0.6, now 0.5")
    assert has(voxfc(f"{GROUP} --session 1 --overwrite", code=2).err, "participant level")
    assert has(voxfc(FIRST.replace("rest", "other"), code=2).err, "--task was rest, now other")
    assert has(voxfc(f"{FIRST} --detrend", code=2).err, "--detrend")
    assert has(voxfc(f"{GROUP} --discard 3", code=2).err, "--discard was the default, now 3")


def test_xcpds_output_is_known_and_not_cleaned_again(here, blank_figures):
    write_study(people=12)
    line = "bids . run participant --atlas atlas.nii --summaries-only"
    assert has(voxfc(f"{line} --detrend", code=2).err, "denoised already")
    assert has(voxfc(line).err, "XCP-D 0.10.7", "2 to 2 volumes censored")
    voxfc(f"bids . run group --formula group {QUICK}")
    assert has(Path("run/results/default/report.html").read_text(), "not cleaned again")
