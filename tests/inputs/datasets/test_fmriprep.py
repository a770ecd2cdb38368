"""A derivatives folder, and the cleaning that its confounds allow."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from tests.helpers import ROOT, has, header_of, read_regions, replace_in, save_image, table, voxfc
from voxfc_cli.inputs.confounds.cleaning import SETS
from voxfc_cli.run.folder import RunFolder

MANIFEST = "manifest fmriprep derivatives --task rest --space MNI152NLin6Asym"
FIRST = "extract manifest.csv --atlas atlas.nii.gz --out run --discard 0 --participant sub-01:ses-1"
VOLUMES = 50


@pytest.fixture
def derivatives(original, here):
    """Twelve people with two sessions each. Volume 0 is unsteady, and volume 20 has a jolt."""
    rng = np.random.default_rng(0)
    shutil.copy(original / "atlas.nii.gz", ".")
    for k, source in enumerate(sorted((original / "scans").iterdir())):
        person, session, image = f"sub-{k // 2 + 1:02d}", f"ses-{k % 2 + 1}", nib.load(source)
        stem = f"derivatives/{person}/{session}/func/{person}_{session}_task-rest"
        scan, mask = f"{stem}_space-MNI152NLin6Asym_res-2_desc-", np.ones(image.shape[:3], "u1")
        mask[0, 0, 0] = 0
        save_image(f"{scan}preproc_bold.nii.gz", image.get_fdata(), image.affine, tr=0)
        save_image(f"{scan}brain_mask.nii.gz", mask, image.affine)
        Path(f"{scan}preproc_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
        Path(f"{stem}_space-T1w_desc-preproc_bold.nii.gz").touch()
        names = [*SETS["motion24"], "white_matter", "csf", "cosine00"]
        confounds = pd.DataFrame(rng.standard_normal((VOLUMES, len(names))), columns=names)
        confounds["non_steady_state_outlier00"], confounds["motion_outlier00"] = np.eye(VOLUMES)[
            [0, 30]
        ]
        confounds["framewise_displacement"] = 0.1 + np.eye(VOLUMES)[20]
        confounds.loc[0, confounds.columns.str.contains("derivative|framewise")] = np.nan
        ending = "timeseries" if k else "regressors"
        confounds.to_csv(f"{stem}_desc-confounds_{ending}.tsv", sep="\t", index=False, na_rep="n/a")
    people = {"participant_id": range(1, 14), "group": (["control", "patient"] * 7)[:13]}
    people |= {"age": rng.integers(20, 60, 13), "sex": (["F", "F", "M", "M"] * 4)[:13]}
    pd.DataFrame(people).to_csv("participants.tsv", sep="\t", index=False)
    return voxfc(MANIFEST)


def first_scan():
    """The stored series of region 2, its raw series, and the confounds."""
    row = pd.read_csv("manifest.csv").iloc[0]
    stored = read_regions(RunFolder(Path("run")).scan_file("sub-01:ses-1"), [2])[0][2][1].T
    raw = nib.load(row.bold).get_fdata()[nib.load("atlas.nii.gz").get_fdata() == 2].T
    return stored, raw, pd.read_csv(row.confounds, sep="\t")


def assert_proportional(stored, expected, tolerance=1e-4):
    expected = expected - expected.mean(axis=0)
    np.testing.assert_allclose(stored / stored.std(), expected / expected.std(), atol=tolerance)


def test_the_manifest_has_every_run_with_its_files_and_covariates(derivatives):
    rows = pd.read_csv("manifest.csv")
    assert rows.run.tolist() == ["ses-1", "ses-2"] * 12
    assert rows.notna().all(axis=None)
    assert has(derivatives.err, "1 = sub-01", "1 no preprocessed scan")
    voxfc(MANIFEST)  # a rerun does not take its own outputs for inputs
    assert has(voxfc(f"{MANIFEST} --session 2", code=2).err, "--overwrite")
    voxfc(f"{MANIFEST} --session 2 --out second.tsv")
    assert pd.read_csv("second.tsv", sep="\t").run.tolist() == ["ses-2"] * 12


def test_an_open_choice_is_not_made_for_the_user(derivatives):
    assert has(voxfc("manifest fmriprep derivatives", code=2).err, "T1w", "--space")
    assert has(
        voxfc("manifest fmriprep derivatives --task rst", code=2).err, "Did you mean 'rest'?"
    )


def test_the_example_config_runs(derivatives):
    shutil.copy(ROOT / "configs" / "fmriprep.toml", ".")
    replace_in("fmriprep.toml", "schaefer200", "atlas.nii.gz")
    assert has(
        voxfc("check fmriprep.toml").out,
        "24 scans, 12 participants",
        "2 s (sidecar)",
        "rank 4 of 4",
        "Disk:",
        "0 errors",
    )
    voxfc("run fmriprep.toml --stage extract --stage estimate-cov --stage regress")
    assert pd.read_parquet("run/covariance.parquet").n_voxels.tolist() == [26, 27, 27, 27]
    assert set(table().n) == {12}
    assert table().query("method == 'voxel'").se.notna().all()


def test_confounds_and_trend_are_regressed_out_of_the_uncensored_volumes(derivatives):
    voxfc(f"{FIRST} --confounds motion --confounds csf --detrend --censor-fd 0.5 --censor-outliers")
    kept = np.delete(np.arange(VOLUMES), [0, 20, 30])
    assert header_of("sub-01:ses-1").volumes == kept.tolist()
    stored, raw, confounds = first_scan()
    x = np.column_stack([confounds.loc[kept, [*SETS["motion"], "csf"]], kept, kept * 0 + 1])
    assert_proportional(stored, raw[kept] - x @ np.linalg.lstsq(x, raw[kept])[0])


def test_the_filter_is_a_butterworth_at_the_true_tr(derivatives):
    voxfc(f"{FIRST} --low-pass 0.1")
    stored, raw, _ = first_scan()
    sections = signal.butter(5, 0.1, fs=0.5, output="sos")
    assert_proportional(stored, signal.sosfiltfilt(sections, raw[1:], axis=0))
    assert has(voxfc(f"{FIRST} --low-pass 0.3 --overwrite", code=1).err, "no frequency above 0.25")


def test_check_lists_every_problem_at_once(derivatives):
    rows = pd.read_csv("manifest.csv")
    Path(rows.confounds[0]).write_text("csf\n1\n2\n")
    replace_in(rows.confounds[1], "csf", "cfs")
    save_image(rows["mask"][2], np.ones((3, 3, 3), "u1"), np.eye(4))
    replace_in("manifest.csv", "sub-12,ses-2", "sub-12,ses-1")
    shown = voxfc(
        "check manifest.csv --atlas atlas.nii.gz --confounds csf --formula 'agee + grup'", code=2
    )
    assert has(
        shown.out,
        "2 rows for a scan of 50",
        "no column 'csf'",
        "not a 3D mask on",
        "more than once",
    )
    assert has(shown.out, "Did you mean 'age'?", "Did you mean 'group'?", "6 errors")


def touch(*middles, confounds="task-rest"):
    Path("d/sub-1/func").mkdir(parents=True)
    for middle in middles:
        Path(f"d/sub-1/func/sub-1_{middle}_desc-preproc_bold.nii.gz").touch()
    Path(f"d/sub-1/func/sub-1_{confounds}_desc-confounds_timeseries.tsv").touch()


@pytest.mark.parametrize(
    ("key", "form"),
    [
        ("echo", "task-rest_echo-{}_space-MNI"),
        ("rec", "task-rest_rec-{}_space-MNI"),
        ("cohort", "task-rest_space-MNIInfant_cohort-{}"),
    ],
)
def test_forms_of_one_acquisition_are_no_runs(here, key, form):
    touch(form.format(1), form.format(2), confounds="task-rest" + "_rec-2" * (key == "rec"))
    assert has(voxfc("manifest fmriprep d", code=2).err, f"--{key}")
    voxfc(f"manifest fmriprep d --{key} 2")
    (row,) = pd.read_csv("manifest.csv").itertuples()
    assert has(row.bold, form.format(2))
    assert Path(row.confounds).exists()
    rows = [f"a,{k},{row.bold.replace(f'{key}-2', f'{key}-{k}')}" for k in (1, 2)]
    Path("own.csv").write_text("\n".join(["participant_id,run,bold", *rows]))
    assert has(voxfc("check own.csv", code=2).out, f"differ only in {key}")


@pytest.mark.parametrize(("taken", "other"), [("_part-mag", "_part-phase"), ("", "_echo-1")])
def test_the_magnitude_and_the_combined_echoes_are_taken_unasked(here, taken, other):
    touch(f"task-rest{taken}_space-MNI", f"task-rest{other}_space-MNI")
    assert has(voxfc("manifest fmriprep d").err, "is taken")
    assert pd.read_csv("manifest.csv").bold.str.contains(f"rest{taken}_space").tolist() == [True]


def test_real_listings_give_one_row_for_each_run_and_name_an_own_space(data, here):
    for name in (data / "fmriprep/ds005639_v23.1.2/LISTING.txt").read_text().split():
        Path("d", name).parent.mkdir(parents=True, exist_ok=True)
        Path("d", name).touch()
    runs = {path.name for path in Path("d").rglob("*task-prf*confounds_timeseries.tsv")}
    assert has(voxfc("manifest fmriprep d --task prf --space T1w").err, "own space (T1w)")
    lacking = {name for name in runs if "wlsubj133" in name}  # none of these is in T1w space
    found = [Path(path).name for path in pd.read_csv("manifest.csv").confounds]
    assert sorted(found) == sorted(runs - lacking)
    assert "sub-wlsubj133\tno scan fits" in Path("manifest_excluded.tsv").read_text()


def test_a_run_that_is_not_in_the_chosen_space_is_listed(derivatives):
    next(Path("derivatives/sub-03/ses-2/func").glob("*MNI*_bold.nii.gz")).unlink()
    assert has(voxfc(f"{MANIFEST} --overwrite").err, "ses-2 only in another space")
    assert "sub-03\tses-2 only in another space" in Path("manifest_excluded.tsv").read_text()
    assert "another space" not in voxfc(f"{MANIFEST} --overwrite --session 1").err


def test_each_scan_gets_its_sessions_covariates(derivatives):
    for k in range(1, 12):
        path = Path(f"sub-{k:02d}/sub-{k:02d}_sessions.tsv")
        path.parent.mkdir()
        path.write_text(f"session_id\tage\nses-1\t{k}.5\nses-2\t{k + 30}\nses-3\tnot seen\n")
    said = voxfc(f"{MANIFEST} --overwrite").err
    ages = pd.read_csv("manifest.csv").age
    assert ages[:22].tolist() == [age for k in range(1, 12) for age in (k + 0.5, k + 30)]
    assert has(
        said, "sub-12: no age for a scanned session", "a row for sub-12:ses-1, sub-12:ses-2."
    )


def test_rows_of_people_who_were_not_scanned_may_hold_anything(derivatives):
    before = Path("manifest.csv").read_text()
    with Path("participants.tsv").open("a") as file:
        file.write("13\tpatient\t1,234\tF\n\tcontrol\t1.234\tM\n")
    voxfc(MANIFEST)
    assert Path("manifest.csv").read_text() == before


def lay_out(data, listing, people):
    """The real names of some people's files. Returns those of their scans on surfaces."""
    names = (data / "fmriprep" / listing / "LISTING.txt").read_text().split()
    chosen = sorted({name.split("/")[0] for name in names if name.count("/") > 1} - {"sourcedata"})
    paths = [Path("d", name) for name in names if name.split("/")[0] in chosen[:people]]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return {path.name for path in paths if path.name.endswith(("func.gii", "dtseries.nii"))}


@pytest.mark.parametrize(
    ("listing", "space", "ending"),
    [
        ("ds000001_v20.2.0", "fsaverage5", "space-fsaverage5_hemi-L_bold.func.gii"),
        ("ds000228_v21.0.2", "fsaverage5", "hemi-L_space-fsaverage5_bold.func.gii"),
        ("ds000228_v21.0.2", "fsLR", "space-fsLR_den-91k_bold.dtseries.nii"),
    ],
)
def test_real_listings_give_their_surface_scans(data, here, listing, space, ending):
    names = lay_out(data, listing, 6)
    assert "Warning" not in voxfc(f"manifest fmriprep d --space {space}").err
    rows = pd.read_csv("manifest.csv")
    assert {Path(path).name for path in rows.bold} == {n for n in names if n.endswith(ending)}
    expected = [path.replace(ending, "desc-confounds_timeseries.tsv") for path in rows.bold]
    assert rows.confounds.tolist() == expected
    assert "mask" not in rows


def test_volumes_stay_the_default_and_the_surfaces_are_named(data, here):
    lay_out(data, "ds000001_v20.2.0", 6)
    assert has(voxfc("manifest fmriprep d").err, "volumes are taken", "fsaverage5, fsnative")
    assert pd.read_csv("manifest.csv").bold.str.endswith("preproc_bold.nii.gz").all()
    assert has(voxfc("manifest fmriprep d --space fsaverge5", code=2).err, "'fsaverage5'?")
    assert has(voxfc("manifest fmriprep d --space fsnative --overwrite").err, "own space")


def test_a_real_listings_lone_hemispheres_are_listed(data, here):
    names = lay_out(data, "ds005239_v23.2.0", 9)
    left, right = (
        {n.replace(f"_hemi-{h}", "") for n in names if re.search(f"motor.*{h}_space-fsaverage_", n)}
        for h in "LR"
    )
    assert left - right
    done = voxfc("manifest fmriprep d --task motor --space fsaverage")
    assert has(done.err, "hemisphere is missing")
    found = {Path(path).name.replace("_hemi-L", "") for path in pd.read_csv("manifest.csv").bold}
    assert found == left & right
    assert Path("manifest_excluded.tsv").read_text().count("is missing") == len(left ^ right)


def test_cifti_and_gifti_of_one_space_are_one_acquisition(here):
    Path("d/sub-1/func").mkdir(parents=True)
    forms = ["hemi-L_space-fsLR_den-32k_bold.func.gii", "hemi-R_space-fsLR_den-32k_bold.func.gii"]
    for form in [*forms, "space-fsLR_den-91k_bold.dtseries.nii"]:
        Path(f"d/sub-1/func/sub-1_task-rest_{form}").touch()
    assert has(voxfc("manifest fmriprep d", code=2).err, "32k, 91k", "--den")
    voxfc("manifest fmriprep d --den 32k")
    assert pd.read_csv("manifest.csv").bold.str.endswith(forms[0]).tolist() == [True]
