"""The ids, visits and layouts of large cohorts' tables. All the people here are made up."""

from pathlib import Path

import pandas as pd
import pytest

from tests.design.test_design import covariates
from tests.helpers import has, voxfc
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import match_ids, read_table

NDA = """\
"subjectkey"\t"src_subject_id"\t"age"\t"eventname"
"The GUID"\t"Subject ID in the study"\t"Age in months"\t"The event name"
"NDAR_INV0AAA1111"\t"NDAR_INV0AAA1111"\t"110"\t"baseline_year_1_arm_1"
"NDAR_INV0AAA1111"\t"NDAR_INV0AAA1111"\t"134"\t"2_year_follow_up_y_arm_1"
"NDAR_INVBBBB2222"\t"NDAR_INVBBBB2222"\t"141"\t"2_year_follow_up_y_arm_1"
"NDAR_INVBBBB2222"\t"NDAR_INVBBBB2222"\t"117"\t"baseline_year_1_arm_1"
"""


@pytest.mark.parametrize(
    ("prefix", "first", "later"),
    [
        ("sub-NDARINV", "ses-baselineYear1Arm1", "ses-2YearFollowUpYArm1"),
        ("sub-", "ses-00A", "ses-02A"),
    ],
)
def test_each_scan_gets_the_row_of_its_nda_event(here, prefix, first, later):
    a, b = f"{prefix}0AAA1111", f"{prefix}BBBB2222"
    found = covariates(f"{a},1.nii,{later}\n{b},2.nii,{first}\n", NDA)
    assert found.number("age") == {a: 134, b: 117}
    assert read_table(Path("c.csv")).lines == [3, 4, 5, 6]


def test_visits_that_match_no_scan_are_named_as_the_cause(here):
    with pytest.raises(VoxfcError, match=r"no row's eventname \(baseline_year.*:ses-1"):
        covariates("sub-NDARINV0AAA1111,1.nii,ses-1\n", NDA).number("age")


@pytest.mark.parametrize(
    ("heading", "theirs", "ours"),
    [
        ("eid", "1000001", "sub-1000001"),
        ("f.eid", "1000001", "sub-1000001"),
        ("participant.eid", "1000001", "sub-1000001"),
        ("Subject", "100001", "sub-100001"),
        ("src_subject_id", "HCA6000001", "HCA6000001_V1_MR"),
        ("subjectkey", "NDAR_AB123CDE", "sub-NDARAB123CDE"),
        ("SUB_ID", "29001", "sub-0029001"),
    ],
)
def test_a_cohorts_own_column_of_ids_is_joined(here, heading, theirs, ours):
    found = covariates(f"{ours},1.nii,\n", f"{heading},21003-2.0\n{theirs},61\n9{theirs},70\n")
    assert found.number("21003-2.0") == {ours: 61}


def test_a_biobank_field_in_a_formula_is_not_taken_for_arithmetic():
    with pytest.raises(VoxfcError, match=r"write `21003-2\.0`"):
        parse_formula("sex + 21003-2.0")
    assert list(parse_formula("`21003-2.0`").variables) == ["21003-2.0"]


def test_ids_that_differ_in_a_separator_can_still_be_two_people():
    assert match_ids(["A_1", "A1"], ["sub-A_1", "sub-A1"], "t") == {
        "A_1": "sub-A_1",
        "A1": "sub-A1",
    }
    assert match_ids(["1_12"], ["11_2", "112"], "t") == {}
    with pytest.raises(VoxfcError, match="without guessing"):
        match_ids(["sub-A1"], ["A_1", "A-1"], "t")


def manifest_with(participants, code=0):
    """Run `manifest fmriprep` on two people with two sessions each, and return what it said."""
    for stem in ("sub-a_ses-1", "sub-a_ses-2", "sub-b_ses-1", "sub-b_ses-2"):
        folder = Path("d", *stem.split("_"), "func")
        folder.mkdir(parents=True)
        (folder / f"{stem}_task-rest_space-MNI152NLin6Asym_desc-preproc_bold.nii.gz").touch()
    Path("d/participants.tsv").write_text(f"participant_id,session,age,sex\n{participants}")
    return voxfc("manifest fmriprep d", code=code).err


def test_participants_may_have_a_row_for_each_session(here):
    said = manifest_with("sub-a,ses-2,19,f\nsub-a,ses-1,10,f\nsub-b,ses-1,11,m\nsub-b,ses-3,30,m\n")
    rows = pd.read_csv("manifest.csv", dtype=str, keep_default_na=False)
    assert rows.age.tolist() == ["10", "19", "11", ""]
    assert rows.sex.tolist() == ["f", "f", "m", "m"]
    assert rows.session.tolist() == ["ses-1", "ses-2"] * 2
    assert has(said, "no row for the session of sub-b:ses-2")


def test_two_rows_for_one_session_are_refused(here):
    said = manifest_with("sub-a,ses-1,10,f\nsub-a,1,12,f\n", code=2)
    assert has(said, "lines 2, 3: sub-a is there more than once")


def test_a_session_column_that_names_no_scan_is_a_covariate(here):
    manifest_with("sub-a,morning,10,f\nsub-b,evening,11,m\n")
    assert pd.read_csv("manifest.csv").session.tolist() == ["morning"] * 2 + ["evening"] * 2
