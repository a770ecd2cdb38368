"""What an earlier voxfc made is stale where it was wrong, and only there."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    EXTRACT,
    QUICK,
    edit_header,
    edit_manifest,
    has,
    status,
    voxfc,
)
from voxfc_cli.run.folder import RunFolder

VOLUMES = 50


def unnumbered_scan(**changes):
    """Make the first scan's header that of a release before revisions were recorded."""

    def change(header):
        del header["revision"], header["confounds"]
        header["sources"].pop("confounds_sidecar", None)
        header |= changes

    edit_header(RunFolder(Path("run")).scan_file("sub-0001"), change)


@pytest.fixture
def confounded(cohort):
    """One scan. Volume 30 has a jolt, and CSF's components come first."""
    names = ["csf", "cosine00", *(f"a_comp_cor_{k:02d}" for k in range(12))]
    frame = pd.DataFrame(np.random.default_rng(0).random((VOLUMES, len(names))), columns=names)
    frame["framewise_displacement"] = np.eye(VOLUMES)[30]
    frame.to_csv("c.tsv", sep="\t", index=False)
    masks = {name: {"Mask": "CSF" if k < 6 else "combined"} for k, name in enumerate(names[2:])}
    Path("c.json").write_text(json.dumps(masks))
    edit_manifest(lambda rows: rows[:1].assign(confounds="c.tsv"))


@pytest.mark.parametrize(
    ("flags", "changes", "reason"),
    [
        ("--censor-fd 0.5 --high-pass 0.01", {}, "into the filter"),
        ("--confounds acompcor --confounds cosine", {}, "other CompCor"),
        ("--confounds a_comp_cor_07", {}, "cosine columns"),
        ("--confounds cosine --high-pass 0.01", {}, "cosine columns"),
        ("--center roi --detrend", {}, "voxel means"),
        ("--high-pass 0.01", {"tr": 3.0}, "another TR"),
        ("--confounds csf", {"volumes": list(range(9, 49))}, "non-steady-state"),
        ("--censor-fd 0.5 --confounds csf --confounds cosine --detrend", {}, None),
        ("--high-pass 0.01 --confounds csf", {}, None),
        ("--center roi --window 20", {}, None),
    ],
)
def test_an_earlier_scan_is_stale_if_it_would_change(confounded, flags, changes, reason):
    voxfc(f"{EXTRACT} {flags}")
    unnumbered_scan(**changes)
    found = status()["extract"]
    assert has(found["problems"][0]["reason"], reason) if reason else found["done"] == 1
    assert has(voxfc(f"{EXTRACT} {flags}").err, "1 scan extracted" if reason else "1 up to date")
    assert status()["extract"]["done"] == 1


def test_an_earlier_scan_in_its_own_space_is_stale(finished):
    unnumbered_scan()
    name = "sub-1_space-T1w_bold.nii.gz"
    Path(pd.read_csv("manifest.csv").bold[0]).rename(name)
    edit_manifest(lambda rows: rows.assign(bold=[name, *rows.bold[1:]]))
    assert has(status()["extract"]["problems"][0]["reason"], "now refused", "own space")


@pytest.mark.parametrize(
    ("formula", "changes", "reason"),
    [
        ("poly(age, 2)", {}, "joint tests"),
        ("age + age^2", {}, "dropped a power"),
        ("age", {"formula": "age + age:age"}, "I(age**2)"),
    ],
)
def test_wrong_earlier_results_are_stale_but_still_open(finished, formula, changes, reason):
    line = f"regress run --overwrite --method roi-mean --pair 1:2 {QUICK} --formula"
    voxfc(line, formula)

    def change(record):
        del record["revision"], record["used"]
        record["settings"] |= changes

    edit_header("run/results/default/analysis.json", change)
    assert has(status()["regress"]["problems"][0]["reason"], reason)
    assert has(Path(voxfc("report run").out.strip()).read_text(), "Do not use these results")
    voxfc(line, formula)
    assert status()["regress"]["done"] == 1


def test_earlier_results_are_stale_only_where_a_small_group_was_permuted(finished):
    edit_manifest(lambda rows: rows.assign(rare=np.where(rows.index % 4, "no", "yes")))
    line = "regress run --method roi-mean --bootstrap 20 --formula"
    for name, flags in {"small": "rare", "even": "diagnosis", "untested": "rare"}.items():
        voxfc(line, flags, "--name", name, "--permutations", 0 if name == "untested" else 20)
        edit_header(f"run/results/{name}/analysis.json", lambda header: header.update(revision=3))
    stages = json.loads(voxfc("status run --json").out)["stages"]
    [problem] = [p for part in stages if part["stage"] == "regress" for p in part["problems"]]
    assert has(problem["item"] + problem["reason"], "small", "permuted a small group for rare")
    voxfc(line, "rare", "--name", "small", "--permutations", 20)
    assert has(Path(voxfc("report run --name small").out.strip()).read_text(), "random sign flips")
