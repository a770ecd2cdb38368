"""Results are stale when a value that they used has changed, and only then."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import EXTRACT, QUICK, edit_manifest, has, same_results, status, voxfc

MEANS = f"regress run --method roi-mean --pair 1:2 {QUICK} --formula"


def write_confounds(displacements):
    names = [f"c{k}.tsv" for k in range(len(displacements))]
    for name, mm in zip(names, displacements, strict=True):
        pd.DataFrame({"framewise_displacement": np.full(50, mm)}).to_csv(name, index=False)
    edit_manifest(lambda frame: frame.assign(confounds=names))


def reason():
    problems = status()["regress"]["problems"]
    return problems[0]["reason"] if problems else None


@pytest.mark.parametrize(
    ("flags", "changed"),
    [
        ("mean_fd --motion none", "the covariate mean_fd"),
        ("age", "the head motion"),
        ("age --max-mean-fd 0.3", "who is analysed"),
        ("age --motion none", None),
    ],
)
def test_new_confounds_reach_the_results_that_used_their_motion(cohort, flags, changed):
    displacements = np.linspace(0.05, 0.4, 24)
    write_confounds(displacements)
    voxfc(EXTRACT)
    voxfc(f"{MEANS} {flags}")
    write_confounds(displacements[::-1])
    voxfc(EXTRACT)
    assert has(reason(), changed) if changed else reason() is None
    for line in (EXTRACT, f"{MEANS} {flags}"):
        voxfc(line)
        voxfc(line.replace(" run", " fresh"))
    assert same_results("run", "fresh")


def test_only_the_cells_in_use_count_and_not_the_table_that_holds_them(finished):
    rows = pd.read_csv("manifest.csv")[["participant_id", "age"]].assign(score=np.arange(24.0))
    rows.to_csv("more.csv", index=False)
    voxfc(f"{MEANS} 'age + sex' --covariates more.csv --overwrite")
    rows.assign(score=0)[::-1].drop(columns="age").to_csv("more.csv", index=False)
    edit_manifest(lambda frame: frame.assign(diagnosis="unknown"))
    assert reason() is None
    rows.assign(age=rows.age + 1).to_csv("more.csv", index=False)
    assert reason() == "the covariate age changed"
    rows.assign(age="old").to_csv("more.csv", index=False)
    assert has(reason(), "cannot be made from the run as it is now")


@pytest.mark.usefixtures("blank_figures")
def test_with_the_table_out_of_reach_an_edited_manifest_is_still_seen(finished):
    pd.read_csv("manifest.csv")[["participant_id", "age"]].to_csv("more.csv", index=False)
    voxfc(f"{MEANS} 'age + sex' --covariates more.csv --overwrite")
    os.remove("more.csv")
    assert reason() is None
    assert Path(voxfc("report run").out.strip()).exists()
    edit_manifest(lambda frame: frame.assign(sex=frame.sex[::-1].to_numpy()))
    assert reason() == "the manifest changed"
