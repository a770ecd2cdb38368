"""The scans' summaries, and the methods that need nothing else."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pyarrow
import pytest
from nilearn.maskers import NiftiLabelsMasker

from benchmarks import dense
from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    edit_image,
    edit_manifest,
    flip_a_bit,
    has,
    off_lattice,
    replace_in,
    same_results,
    save_image,
    stamps,
    status,
    table,
    voxfc,
)
from tests.sheets import FORMULA, ON_SHEETS
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.state import RunState
from voxfc_cli.run.summaries import read_scan_statistics
from voxfc_cli.settings import CovarianceSettings, RegressSettings

TWO = ("--method", "disattenuated", "--method", "roi-mean")
FIRST, ATLAS = "scans/sub-0001_bold.nii.gz", "atlas.nii.gz"


def blank(place):
    return lambda values, _: values.__setitem__(place, 0)


def of_scans(frame):
    kept = frame[frame.method.isin(TWO)].drop(columns="primary")
    return kept.reset_index(drop=True)


@pytest.mark.parametrize("center", ["voxel", "roi"])
def test_disattenuated_equals_the_dense_formulas_on_the_images(cohort, center):
    """With censoring, voxels that one scan lacks, and a person with runs of two lengths."""
    rng, people = np.random.default_rng(0), pd.read_csv("manifest.csv")
    edit_image(FIRST, blank(np.s_[0, 0]))
    edit_image(people.bold[4], lambda values, affine: (values[..., :31], affine))
    people.loc[4, ["participant_id", "sex"]] = people.participant_id[0], people.sex[0]
    people["run"], people["confounds"] = people.index, [f"{k}.tsv" for k in people.index]
    atlas, found = nib.load("atlas.nii.gz").get_fdata(), []
    for row in people.itertuples():
        values = nib.load(row.bold).get_fdata()
        moved = rng.random(values.shape[3]) < 0.15
        pd.DataFrame({"framewise_displacement": moved * 1.0}).to_csv(row.confounds, index=False)
        values = values[..., ~moved & (np.arange(len(moved)) >= 10)]
        own = [(atlas == k) & (values.std(axis=3) > 0) for k in (1, 2)]
        places = [3 * np.argwhere(voxels) for voxels in own]
        found.append(
            [*dense.far_pair_statistics([values[v].T for v in own], places, 5), values.shape[3]]
        )
    people.to_csv("manifest.csv", index=False)
    voxfc(f"{EXTRACT} --censor-fd 0.5 --center {center}")
    voxfc(f"regress run --formula diagnosis --method disattenuated --min-distance 5 {QUICK}")

    c, s, volumes = np.transpose(found)
    sums = people.assign(c=c * volumes, s=s * volumes, t=volumes).groupby("participant_id")
    c, s = (sums[name].sum() / sums.t.sum() for name in "cs")
    own = table("participants").query("roi_b == 2").set_index("participant_id").sort_index()
    np.testing.assert_allclose(own[["c", "s"]], np.column_stack([c, s]), atol=1e-5)
    design = np.column_stack([np.ones(23), sums.diagnosis.first() == "autism"])
    expected = dense.disattenuated(c.to_numpy(), s.to_numpy(), design)
    np.testing.assert_allclose(table().query("roi_b == 2").estimate, expected, atol=1e-4)


def test_they_run_straight_after_extract_and_step_one_changes_none_of_their_numbers(cohort):
    edit_image(FIRST, blank(np.s_[0, 0]))
    voxfc(EXTRACT)
    assert "Step 1" not in voxfc(REGRESS, *TWO).err
    assert has(Path(voxfc("report run").out.strip()).read_text(), "Step 1 has not been run")
    assert json.loads(voxfc("status run --json").out)["complete"]
    assert not {"fits", "covariance.parquet"} & {path.name for path in Path("run").iterdir()}
    voxfc("estimate-cov run")
    assert status()["regress"]["done"] == 1
    voxfc(REGRESS, "--name", "all")
    pd.testing.assert_frame_equal(of_scans(table()), of_scans(table(results="all")))
    voxfc(REGRESS, "--method", "voxel", "--name", "fits")
    own = [table("participants", results=name).roi_mean_r for name in ("default", "fits")]
    # The fits' region means are over the voxels that a site shares, which all of site2 has.
    at_site2 = table("participants").group == "site2"
    np.testing.assert_allclose(own[0][at_site2], own[1][at_site2], atol=1e-6)


def test_the_defaults_go_on_without_step_one_and_are_redone_once_it_is_there(cohort, original):
    voxfc(EXTRACT)
    assert has(voxfc(REGRESS, "--primary", "latent", code=2).err, "lacks 8 Step 1 fits")
    shown = voxfc(REGRESS)
    assert has(shown.err, "latent, voxel have no estimate", "Run `voxfc estimate-cov run`")
    assert has(shown.out, "Primary method: noise-matched")
    assert table().estimate.notna().equals(table().method.isin([*TWO, "noise-matched"]))
    assert has(table().query("method == 'latent'").message.iloc[0], "Step 1 fit", "missing")
    voxfc("report run")
    voxfc("estimate-cov run")
    assert status()["regress"]["stale"] == 1
    assert has(voxfc(REGRESS).out, "Primary method: latent")
    assert same_results("run", original / "run")


def test_six_millimetres_is_the_same_analysis_only_where_it_is_the_default(finished):
    assert has(voxfc(REGRESS, "--min-distance", 6, code=2).err, "other settings")
    line = f"{REGRESS} --method disattenuated --name far"
    voxfc(line)
    assert has(voxfc(line, "--min-distance", 6).err, "is up to date")


@pytest.mark.usefixtures("blank_figures")
def test_results_outlive_their_fits(finished, original):
    shutil.rmtree("run/fits")
    assert has(voxfc(REGRESS).err, "is up to date")
    assert same_results("run", original / "run")
    voxfc("report run")


def test_a_config_of_them_skips_step_one_and_still_leaves_out(cohort):
    settings = '[estimate_cov]\nleave_out = ["sub-0001"]\n[regress]\nmethod = ["disattenuated"]'
    replace_in("config.toml", "[regress]", settings)
    assert "estimate-cov" not in voxfc("submit config.toml --dry-run").out
    assert has(voxfc(ANALYSE).err, "estimate-cov: skipped")
    assert not Path("run/fits").exists()
    assert set(table().n) == {23}


@pytest.mark.usefixtures("blank_figures")
def test_people_need_not_share_a_grid(cohort, original):
    edit_image(FIRST, off_lattice)
    assert has(voxfc("check config.toml").out, "Warning: Group 'site1' mixes grids")
    assert has(voxfc("run config.toml").err, "latent, voxel have no estimate", "mixes grids")
    pd.testing.assert_frame_equal(of_scans(table()), of_scans(table(run=original / "run")))


def test_a_group_that_shares_no_voxels_is_lost_only_to_the_methods_of_step_one(cohort):
    for person, place in ((1, np.s_[0]), (3, np.s_[1]), (5, np.s_[2])):
        edit_image(f"scans/sub-000{person}_bold.nii.gz", blank((place, slice(3), slice(3))))
    voxfc(EXTRACT)
    voxfc(f"regress run --formula diagnosis --pair 1:2 {QUICK} --name two", *TWO)
    assert set(table(results="two").n) == {24}
    assert table("left_out", results="two").empty
    voxfc("estimate-cov run")
    voxfc(f"regress run --formula diagnosis --pair 1:2 {QUICK} --method voxel", *TWO)
    used = table().groupby("method").n.max().to_dict()
    assert used == {"disattenuated": 24, "roi-mean": 24, "voxel": 12}
    assert len(table("left_out")) == 12
    assert has(table("left_out").reason[0], "fewer than 3 valid voxels", "disattenuated, roi-mean")


def test_roi_mean_equals_nilearn_with_each_scans_own_mask(cohort):
    rng, people, atlas = np.random.default_rng(0), pd.read_csv("manifest.csv"), nib.load(ATLAS)
    people["mask"], expected = [f"mask{k}.nii" for k in people.index], []
    for row in people.itertuples():
        save_image(row.mask, (rng.random(atlas.shape) < 0.85).astype(np.uint8), atlas.affine)
        masker = NiftiLabelsMasker(atlas, mask_img=row.mask, standardize=None)
        expected.append(np.corrcoef(masker.fit_transform(row.bold)[10:].T)[0, 1])
    people.to_csv("manifest.csv", index=False)
    voxfc(EXTRACT)
    voxfc(f"regress run --formula diagnosis --pair 1:2 --method roi-mean {QUICK}")
    own = table("participants").set_index("participant_id").roi_mean_r[people.participant_id]
    np.testing.assert_allclose(own, expected, atol=1e-5)
    z = (2 * np.arctanh(pd.Series(expected))).groupby(people.diagnosis).mean()
    assert table().estimate[1] == pytest.approx(z["autism"] - z["control"], abs=1e-5)


def test_a_summary_depends_on_its_own_scan_alone(cohort):
    edit_image("scans/sub-0003_bold.nii.gz", blank(np.s_[0, 0]))
    voxfc(EXTRACT, "--shard", "1/2")
    edit_manifest(lambda frame: frame[:1])
    voxfc(EXTRACT.replace("--out run", "--out alone"))
    [path] = Path("alone/summaries").glob("*/*")
    assert path.parent.name == "6-9-12mm"
    assert path.read_bytes() == Path("run", *path.parts[1:]).read_bytes()
    assert len(stamps("run/summaries")) == 12


@pytest.mark.usefixtures("blank_figures")
def test_they_read_summaries_alone_whatever_the_formula_pairs_or_rows(here):
    voxfc("simulate --participants 8 --sites 1 --volumes 40 --visits 2 --out .")
    voxfc(EXTRACT)
    shutil.copytree("run", "whole")
    shutil.rmtree("run/scans")
    before = stamps("run/summaries")
    for flags in ("diagnosis", "age --pair 2:4 --min-distance 9", "years --repeated visit"):
        for run in ("run", "whole"):
            voxfc(f"regress {run} {QUICK} --overwrite --formula {flags}", *TWO)
        assert same_results("run", "whole", 0)
    assert stamps("run/summaries") == before
    assert not Path("run/pairs").exists()
    voxfc("report run")
    assert [status()[stage]["done"] for stage in ("extract", "regress")] == [0, 1]
    assert has(voxfc("estimate-cov run", code=2).err, "lacks 16 scans", "Run `voxfc extract")
    assert has(voxfc(EXTRACT, "--detrend", code=2).err, "other settings", "--overwrite")
    other = f"regress run {QUICK} --name other --formula age --min-distance 5"
    assert has(voxfc(other, *TWO, code=1).err, "is missing", "Run `voxfc extract")


def test_a_summary_does_not_stand_for_a_scan_that_has_changed(finished):
    shutil.rmtree("run/scans")
    edit_image(FIRST, blank(np.s_[0, 0]))
    assert has(voxfc(REGRESS, code=2).err, "lacks 1 scan", "sub-0001 is missing")


@pytest.mark.parametrize(
    "harm", [Path.unlink, flip_a_bit, lambda path: os.truncate(path, 99), None]
)
def test_a_lost_damaged_or_misplaced_summary_is_made_again_from_the_voxels(
    finished, original, harm
):
    path, other = sorted(Path("run/summaries").glob("*/*"))[:2]
    content = path.read_bytes()
    harm(path) if harm else shutil.copy(other, path)
    shutil.rmtree("run/results")
    assert has(voxfc(REGRESS).err, "summarising 1 scan")
    assert path.read_bytes() == content
    assert same_results("run", original / "run", 0)


def test_another_distance_is_summarised_once_and_again_when_a_scan_changes(finished):
    line = f"{REGRESS} --method disattenuated --min-distance 4.5 --name"
    assert has(voxfc(line, "first").err, "summarising 24 scans")
    assert "summarising" not in voxfc(line, "second").err
    edit_image(FIRST, blank(np.s_[0, 0]))
    voxfc(EXTRACT)
    assert has(voxfc(line, "second").err, "summarising 1 scan")
    assert not table(results="first").estimate.equals(table(results="second").estimate)


def test_voxels_too_many_to_pair_unasked_are_paired_at_the_distance_needed(
    cohort, original, monkeypatch
):
    monkeypatch.setattr("voxfc_cli.connectivity.summary.MOST_NEAR_PAIRS", 10)
    voxfc(EXTRACT)
    assert os.listdir("run/summaries") == ["means"]
    voxfc(REGRESS, *TWO)
    assert sorted(os.listdir("run/summaries")) == ["6mm", "means"]
    pd.testing.assert_frame_equal(of_scans(table()), of_scans(table(run=original / "run")))


def test_a_surface_gets_geodesics_only_for_a_method_that_needs_them(sheets):
    before = table()
    shutil.rmtree("run")
    voxfc(ON_SHEETS)
    voxfc(f"regress run {FORMULA} --name means --method roi-mean")
    voxfc("report run --name means")
    assert os.listdir("run/summaries") == ["means"]
    assert not Path("run/distances").exists()
    voxfc(f"regress run {FORMULA}", *TWO)
    pd.testing.assert_frame_equal(of_scans(table()), of_scans(before))
    shutil.rmtree("run/scans"), shutil.rmtree("run/summaries")
    voxfc(ON_SHEETS)
    assert os.listdir("run/summaries") == ["6-9-12mm"]


def test_regions_too_small_for_the_distance_get_a_status(finished):
    shown = voxfc(REGRESS, "--min-distance", 9, "--primary", "disattenuated", "--name", "far")
    assert has(shown.err, "noise-matched are not identified for 6 of 6 pairs", "too small")
    assert has(shown.out, "0 of 0 estimated pairs")
    found = table(results="far")
    assert found.estimate.isna().equals(found.method.isin(["noise-matched", "disattenuated"]))
    assert has(Path(voxfc("report run --name far").out.strip()).read_text(), "too small")


def test_a_scan_whose_region_is_too_small_is_listed(cohort):
    edit_image(FIRST, blank(np.s_[0, :3, :3]))
    edit_image(FIRST, blank(np.s_[:3, 0, :3]))
    voxfc(EXTRACT, "--min-coverage", 0.4)
    voxfc(REGRESS, "--method", "disattenuated", "--min-distance", 7)
    assert set(table().query("roi_a == 1").set_index(["n", "status"]).index) == {(23, "weak")}
    assert table("left_out")[["participant_id", "roi"]].to_numpy().tolist() == [["sub-0001", 1]]


@pytest.mark.parametrize(
    ("distance", "warning"),
    [(6, "show smoothing of 5 mm"), (7.5, None), (1, "show smoothing of 5 mm")],
)
def test_declared_smoothing_asks_for_a_longer_distance(cohort, distance, warning):
    Path(FIRST).rename("scans/one_fwhm5.nii.gz")
    replace_in("manifest.csv", FIRST, "scans/one_fwhm5.nii.gz")
    voxfc(EXTRACT)
    shown = voxfc(REGRESS, *TWO, "--min-distance", distance).err
    assert has(shown, warning, "--min-distance 8") if warning else "smooth" not in shown


def test_a_distance_under_the_voxel_size_is_warned_of(finished):
    shown = voxfc(REGRESS, *TWO, "--min-distance", 0.006, "--overwrite")
    assert has(shown.err, "under the voxels' spacing of 3 mm")


def test_memory_does_not_grow_with_the_scans(here):
    voxfc("simulate --participants 24 --sites 1 --volumes 400 --regions 27 --out .")
    voxfc(EXTRACT)
    peaks = []
    for count in (24, 3):
        edit_manifest(lambda frame, count=count: frame[:count])
        state = RunState(Cohort.open(Path("run")), CovarianceSettings())
        selection = state.select(RegressSettings(formula="1"))
        rows = {scan.name: k for k, scan in enumerate(selection.grouping.scans)}
        shutil.rmtree("run/summaries")
        before = pyarrow.total_allocated_bytes()
        tracemalloc.start()
        read_scan_statistics(selection, rows, [6.0], range(len(selection.edges.pairs)), 1)
        peaks.append(tracemalloc.get_traced_memory()[1] + pyarrow.total_allocated_bytes() - before)
        tracemalloc.stop()
    one_scan = 27 * 27 * 390 * 4
    assert peaks[0] - peaks[1] < one_scan
