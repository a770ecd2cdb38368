"""Bad scans as a user meets them: the table of quality, its warnings, and leaving scans out."""

import html
import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    EXTRACT,
    QUICK,
    REGRESS,
    edit_header,
    edit_image,
    edit_manifest,
    has,
    header_of,
    read_regions,
    stamps,
    status,
    table,
    voxfc,
)
from voxfc_cli import api
from voxfc_cli.inputs import scans
from voxfc_cli.run.folder import RunFolder

FIRST, SECOND, THIRD = (f"scans/sub-000{k}_bold.nii.gz" for k in (1, 2, 3))
ON_SCANS = "--method roi-mean --method disattenuated --method noise-matched"


def quality():
    return pd.read_parquet("run/quality.parquet").set_index("participant_id")


def fill(path, volumes, value):
    edit_image(path, lambda values, affine: values.__setitem__((..., volumes), value))


def add_step(path):
    edit_image(
        path, lambda values, affine: (values + 9 * values.std() * (np.arange(50) >= 30), affine)
    )


def cut_to(path, volumes):
    edit_image(path, lambda values, affine: (values[..., :volumes], affine))


def same_estimates(results, other):
    first, second = (
        table(results=name).set_index(["roi_a", "roi_b", "method", "term"])
        for name in (results, other)
    )
    assert second.estimate.notna().any()
    pd.testing.assert_frame_equal(
        first.loc[second.index, ["estimate", "n"]], second[["estimate", "n"]], rtol=1e-6
    )
    return True


def test_the_table_has_each_scans_measures(here):
    voxfc("simulate --participants 6 --sites 1 --regions 20 --volumes 50 --motion --out .")
    voxfc(EXTRACT)
    found, manifest = quality(), pd.read_csv("manifest.csv")
    assert np.allclose(found[["volumes", "volumes_kept", "minutes"]].astype(float), [50, 40, 4 / 3])
    assert list(found.mean_fd) == list(manifest.mean_fd)
    values, atlas = nib.load(FIRST).get_fdata()[..., 10:], nib.load("atlas.nii.gz").get_fdata()
    means = [values[atlas == label].mean(axis=0) for label in range(1, 21)]
    expected = 2 * np.arctanh(np.corrcoef(means)[np.triu_indices(20, 1)]).mean()
    assert found.mean_fc.iloc[0] == pytest.approx(expected, abs=1e-5)

    shares = []  # of a region mean's variance, the mean covariance of voxels over 6 mm apart
    for label in range(1, 21):
        places = nib.affines.apply_affine(nib.load(FIRST).affine, np.argwhere(atlas == label))
        is_far = np.linalg.norm(places[:, None] - places, axis=2) > 6.001
        covariance = np.cov(values[atlas == label])
        shares.append(covariance[is_far].mean() / covariance.mean())
    assert found.reliability.iloc[0] == pytest.approx(np.median(shares), abs=1e-4)
    as_text = pd.read_csv("run/quality.tsv", sep="\t")
    assert list(as_text) == list(json.loads(Path("run/quality.json").read_text()))
    assert np.allclose(as_text.reliability, found.reliability)


@pytest.mark.parametrize(
    ("value", "flags"), [(0, ""), (np.nan, "--detrend"), (100, "--center roi")]
)
def test_blank_volumes_are_censored_as_if_never_acquired(cohort, value, flags):
    edit_manifest(lambda frame: frame[:2])
    shutil.copy(FIRST, SECOND)
    fill(FIRST, slice(42, None), value)
    cut_to(SECOND, 42)
    assert has(voxfc(f"{EXTRACT} {flags}").err, "sub-0001 has 8 blank volumes censored (42–49)")
    run = RunFolder(Path("run"))
    mended, short = (read_regions(run.scan_file(f"sub-000{k}"), [1])[0][1][1] for k in (1, 2))
    assert np.array_equal(mended, short)
    assert list(quality().loc["sub-0001", ["volumes", "volumes_kept", "flags"]]) == [
        50,
        32,
        "blank",
    ]
    with_api = api.connectivity(FIRST, "atlas.nii.gz")
    assert np.array_equal(with_api.series, api.connectivity(SECOND, "atlas.nii.gz").series)
    labels = nib.load("atlas.nii.gz").get_fdata().ravel()
    from_array = api.connectivity(nib.load(FIRST).get_fdata().reshape(-1, 50).T, labels, discard=10)
    assert np.allclose(from_array.series, with_api.series, atol=1e-5)


def test_a_scan_that_is_nearly_all_blank_fails_and_regress_goes_on_without_it(cohort):
    fill(FIRST, slice(15, None), 0)
    assert has(voxfc(EXTRACT, code=1).err, "holds no data in 35 of the 40 volumes", "--leave-out")
    assert quality()["flags"]["sub-0001"] == "not_extracted"
    assert has(voxfc(f"{REGRESS} {ON_SCANS}", code=2).err, "give regress that --leave-out")
    assert has(voxfc(f"{REGRESS} {ON_SCANS} --leave-out 1").err, "extract failed")
    assert set(table().n) == {23}
    assert not Path("run/covariance.json").exists()
    assert status()["regress"]["done"] == 1
    assert has(voxfc(f"{REGRESS} {ON_SCANS} --leave-out 1").err, "is up to date")


def test_an_earlier_scan_with_blank_volumes_is_flagged_and_verify_mends_it(finished, monkeypatch):
    fill(FIRST, slice(42, None), 0)
    with monkeypatch.context() as patch:
        patch.setattr(scans.BlankVolumes, "found", lambda self: np.zeros(40, bool))
        voxfc(EXTRACT)
    for name in ("sub-0001", "sub-0002"):
        edit_header(
            RunFolder(Path("run")).scan_file(name), lambda header: header.update(revision=1)
        )
    assert has(voxfc(f"{REGRESS} --method roi-mean --name new").err, "--leave-out sub-0001`")
    assert has(voxfc(f"{EXTRACT} --verify").err, "1 scan extracted")
    assert header_of().blank == list(range(42, 50))


def test_flagged_scans_are_named_twice_and_the_command_leaves_them_out(finished):
    add_step(FIRST)
    cut_to(SECOND, 25)
    named = "sub-0001 has a step in level at volume 30", "sub-0002 has only 0.5 usable minutes"
    assert has(voxfc(f"{EXTRACT} --participant 1").err, named[0])
    assert has(voxfc(EXTRACT).err, *named, "--leave-out sub-0001 --leave-out sub-0002`")
    voxfc("estimate-cov run")
    for _ in ("made", "up to date"):
        said = voxfc(REGRESS).err
        assert has(said, *named)
        assert said.count("flagged") == 1
    fits = stamps("run/fits")
    said = voxfc(re.search("`voxfc (regress .*)`", said)[1]).err
    assert "flagged" not in said
    assert has(said, "The Step 1 fits still rest on")
    assert set(table().n) == {22}
    assert table().estimate.notna().all()
    assert stamps("run/fits") == fits
    assert status()["regress"]["done"] == 1

    voxfc(f"{REGRESS} --name limit --min-minutes 1 --leave-out 1")
    assert same_estimates("default", "limit")
    reasons = table("left_out", results="limit").set_index("participant_id").reason
    assert dict(reasons) == {
        "sub-0001": "named in --leave-out",
        "sub-0002": "under --min-minutes 1",
    }
    edit_manifest(lambda frame: frame[2:])
    voxfc(f"{REGRESS} {ON_SCANS} --name fewer")
    assert same_estimates("default", "fewer")


@pytest.mark.usefixtures("blank_figures")
def test_one_run_can_be_left_out_and_the_report_counts_by_reason_and_group(cohort):
    def with_runs(frame):
        extra = frame[:1].assign(run="b", bold="extra.nii.gz")
        frame.loc[4, "age"] = ""
        return pd.concat([frame.assign(run="a"), extra])

    edit_manifest(with_runs)
    shutil.copy(THIRD, "extra.nii.gz")
    add_step("extra.nii.gz")
    cut_to(SECOND, 25)
    voxfc(EXTRACT)
    voxfc("estimate-cov run")
    flags = "--min-minutes 1 --leave-out sub-0001:b --leave-out sub-0004 --pair 1:2"
    said = voxfc(f"{REGRESS} {flags} {ON_SCANS} --method voxel --method full-mle").err
    assert has(said, "(named in --leave-out): sub-0001 (b), sub-0004.")
    assert table("participants").set_index("participant_id").volumes["sub-0001"] == 39

    voxfc("report run")
    page, people = (
        html.unescape(Path("run/results/default/report.html").read_text()),
        pd.read_csv("manifest.csv"),
    )

    def groups(row):
        is_autism, is_male = int(people.diagnosis[row] == "autism"), int(people.sex[row] == "male")
        return (
            f"(diagnosis: control {1 - is_autism}, autism {is_autism}; "
            f"sex: female {1 - is_male}, male {is_male})"
        )

    assert has(
        page,
        f"Of 24 participants at the outset, we excluded 1 for under 1 min of usable data "
        f"{groups(1)}, 1 by the analyst's choice {groups(3)} and 1 for missing age {groups(4)}.",
        f"participants' scans, we excluded 1 by the analyst's choice {groups(0)}.",
        "<td>for missing age</td><td>1 participant</td>",
        '<td>sub-0001</td><td>b</td><td>site1</td><td class="wraps">a step in level at volume 30',
        "figures/quality.svg",
    )
    edit_manifest(lambda frame: frame[:-1])
    voxfc(f"{REGRESS} {ON_SCANS} --min-minutes 1 --leave-out 4 --pair 1:2 --name without")
    assert same_estimates("default", "without")


def test_limits_that_cannot_be_met_are_refused(finished):
    for flags, text in (
        ("--min-minutes 5", "--min-minutes 5 leaves nobody. Lower it."),
        ("--leave-out sub-9999", "has no participant 'sub-9999'"),
    ):
        assert has(
            voxfc(f"regress run --formula age --name other {QUICK} {flags}", code=2).err, text
        )
    said = voxfc("check manifest.csv --formula age --min-minutes 5", code=2).out
    assert has(said, "--min-minutes 5 leaves nobody")


def test_effects_flags_and_leaves_out_as_regress_does(finished, capsys):
    add_step(FIRST)
    cut_to(SECOND, 25)
    people = pd.read_csv("manifest.csv").assign(tr=2)
    summaries = [api.connectivity(path, "atlas.nii.gz") for path in people.bold]
    options = {"formula": "diagnosis", "bootstrap": 50, "permutations": 0}
    found = api.effects(summaries, people, min_minutes=1, leave_out=["sub-0003"], **options)
    assert has(capsys.readouterr().err, "1 of 22 scans is flagged: sub-0001 has a step")
    rest = [0, *range(3, 24)]
    expected = api.effects([summaries[k] for k in rest], people.iloc[rest], **options)
    assert np.allclose(found.estimate, expected.estimate)
    assert set(found.n) == {22}
    with pytest.raises(api.VoxfcError, match="column 'tr'"):
        api.effects(summaries, people.drop(columns="tr"), min_minutes=1, **options)


def test_the_table_replaces_no_file_of_the_users(finished):
    tsv = Path("run/quality.tsv")
    written, before = tsv.read_text(), stamps()
    voxfc(EXTRACT)
    assert stamps() == before
    tsv.write_text(edited := written.replace("sub-0003", "sub-0003 (looked at)"))
    cut_to(SECOND, 45)
    assert has(voxfc(EXTRACT).err, "is kept as quality.tsv.edited")
    assert Path("run/quality.tsv.edited").read_text() == edited
    assert "\t45\t35\t" in tsv.read_text()
    tsv.write_text("participant_id\trating\n")
    cut_to(SECOND, 44)
    assert has(voxfc(EXTRACT).err, "quality.tsv is not as voxfc wrote it")
    assert tsv.read_text() == "participant_id\trating\n"
    assert quality().volumes["sub-0002"] == 44
