"""XCP-D's documented layout, in the modes that delete outliers and those that interpolate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import sheets as flat
from tests.helpers import edit_manifest, has, header_of, same_results, status, table, voxfc

pytestmark = pytest.mark.usefixtures("here")
OUTLIERS = [3, 4, 20, 49]
KEPT = np.setdiff1d(np.arange(flat.VOLUMES), OUTLIERS)
VOLUME, DENSE = "space-MNI152NLin6Asym_res-2", "space-fsLR_den-91k"
BAND = {"Filter order": 2, "High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}
EXTRACT = "extract manifest.csv --atlas atlas.nii --discard 2 --out run"


def stem(person=0, run="_run-1", root="xcp_d"):
    return f"{root}/sub-{person}/ses-1/func/sub-{person}_ses-1_task-rest{run}"


def write_run(start, series, deleted, space=VOLUME, desc="denoised"):
    series = series.copy()
    series[OUTLIERS] = 1e4  # whatever was interpolated there must not matter
    series = series[KEPT] if deleted else series
    name = f"{start}_{space}_desc-{desc}_bold"
    if space == DENSE:
        flat.save_dtseries(f"{name}.dtseries.nii", series, flat.cortex_models()[0])
    else:
        flat.save_slice(f"{name}.nii.gz", series)
    facts = {"RepetitionTime": 2, "SoftwareFilters": {"Bandpass filter": BAND}}
    facts |= {"FWHM": 6} if desc == "denoisedSmoothed" else {"NuisanceParameters": "36P"}
    facts["Sources"] = [f"bids:xcp_d:{start}_outliers.tsv"]
    Path(f"{name}.json").write_text(json.dumps(facts))
    flags = np.isin(np.arange(flat.VOLUMES), OUTLIERS)
    moved = np.where(flags, 1, np.abs(series[0, 0]) % 0.2) + 0.25 * (np.arange(flat.VOLUMES) == 30)
    for ending, values in (("outliers", flags.astype(int)), ("motion", moved)):
        frame = pd.DataFrame({"framewise_displacement": values})
        frame.to_csv(f"{start}_{ending}.tsv", sep="\t", index=False)


def write_study(deleted=True, people=1, root="xcp_d", version="0.10.7", **form):
    for person, series in enumerate(flat.draw_cohort()[:people]):
        write_run(stem(person, root=root), series, deleted, **form)
    made = {"GeneratedBy": [{"Name": "xcp_d", "Version": version}, {"Name": "fMRIPrep"}]}
    Path(root, "dataset_description.json").write_text(json.dumps(made))
    groups = "".join(f"sub-{k}\t{'ab'[k % 2]}\n" for k in range(people))
    Path("participants.tsv").write_text(f"participant_id\tgroup\n{groups}")
    flat.save_slice("atlas.nii", flat.all_labels())


def test_either_mode_and_format_is_the_scan_censored_at_its_true_times():
    flat.write_sheets(cohort := flat.draw_cohort())
    flags = np.isin(np.arange(flat.VOLUMES), OUTLIERS).astype(int)
    pd.DataFrame({"motion_outlier00": flags}).to_csv("flags.tsv", index=False)
    edit_manifest(lambda rows: rows.assign(confounds="flags.tsv"))
    on_sheets = f"--atlas hemi-L.label.gii {flat.MESHES} --discard 2"
    voxfc(f"extract manifest.csv {on_sheets} --censor-outliers --out plain")
    for root, deleted, space in (("linc", True, DENSE), ("abcd", False, VOLUME)):
        write_study(deleted, len(cohort), root, space=space)
        assert has(voxfc(f"manifest xcpd {root} --out {root}.csv").err, "XCP-D 0.10.7", "12 of 12")
        Path("names.tsv").write_text("".join(f"{k}\tr{k}\n" for k in range(1, 5)))
        atlas = on_sheets if space == DENSE else "--atlas atlas.nii --labels names.tsv --discard 2"
        done = voxfc(f"extract {root}.csv {atlas} --out {root}_run")
        assert has(done.err, "4 to 4 volumes censored")
        assert "Warning" not in done.err
    for run in ("plain", "linc_run", "abcd_run"):
        voxfc(f"estimate-cov {run}")
        done = voxfc(f"regress {run} {flat.FORMULA}")
        assert same_results("plain", run, 1e-5)
    assert has(done.out + done.err, "low-pass filtered")
    assert table("motion_people", "linc_run").motion.between(0.08, 0.3).all()
    voxfc("report linc_run")
    page = Path("linc_run/results/default/report.html").read_text()
    assert has(page, "XCP-D 0.10.7", "36P", "low-pass at 0.08 Hz", "not cleaned again", "Mehta K")
    assert "Esteban" not in page


@pytest.mark.parametrize(
    "flag",
    ["--detrend", "--confounds motion", "--high-pass 0.01", "--low-pass 0.1", "--center roi"],
)
def test_nothing_is_cleaned_twice(flag):
    write_study()
    voxfc("manifest xcpd .")
    assert has(voxfc(f"{EXTRACT} {flag}", code=2).err, "denoised already", flag.split()[0])
    assert has(voxfc(f"check manifest.csv {flag}", code=2).out, "denoised already")
    assert not Path("run").exists()


def test_more_can_be_censored_and_a_window_lies_in_true_time():
    write_study()
    voxfc("manifest xcpd xcp_d")
    voxfc(f"{EXTRACT} --censor-fd 0.24 --window 48")
    assert header_of("sub-0:ses-1_run-1").volumes == [k for k in KEPT[2:] if k != 30]


def test_censoring_that_does_not_fit_its_scan_is_refused():
    write_study()
    voxfc("manifest xcpd xcp_d")
    voxfc(EXTRACT)
    outliers = Path(f"{stem()}_outliers.tsv")
    outliers.write_text(outliers.read_text().replace("1", "0", 1))
    assert has(json.dumps(status()["extract"]["problems"]), "outliers.tsv changed")
    assert has(voxfc(EXTRACT, code=1).err, "50 rows with 3 outliers", "46 volumes")
    shutil.copy(f"{stem()}_motion.tsv", outliers)
    assert has(voxfc(EXTRACT, code=1).err, "line 2", "neither 0 nor 1")
    outliers.unlink()
    voxfc("manifest xcpd xcp_d --overwrite")
    assert has(voxfc(EXTRACT, code=1).err, "was censored", "'outliers' column")


def test_scans_that_were_not_censored_need_no_table():
    write_study(deleted=False)
    for path in Path().rglob("sub-*"):
        if path.name.endswith(("outliers.tsv", ".json")):
            path.unlink()
    voxfc("manifest xcpd xcp_d")
    voxfc(EXTRACT)
    assert header_of("sub-0:ses-1_run-1").n_censored == 0


def test_smoothed_scans_are_taken_when_asked_for_and_their_width_is_known():
    write_study(people=6)
    write_study(people=6, desc="denoisedSmoothed")
    write_run(stem(), flat.draw_cohort()[0], False, desc="interpolated")
    assert has(voxfc("manifest xcpd xcp_d --out plain.csv").err, "unsmoothed")
    assert pd.read_csv("plain.csv").bold.str.endswith("desc-denoised_bold.nii.gz").all()
    assert has(voxfc("manifest xcpd xcp_d --smoothed").err, "--min-distance")
    voxfc(EXTRACT)
    known = header_of("sub-0:ses-1_run-1").denoising
    assert (known.regressors, known.low_pass, known.fwhm_mm) == ("36P", 0.08, 6)
    done = voxfc(f"regress run {flat.FORMULA} --method disattenuated")
    assert has(done.out + done.err, "smoothing of 6 mm", "--min-distance 9")


def test_joined_runs_are_not_counted_beside_their_parts():
    write_study()
    for run in ("_run-2", ""):
        write_run(stem(run=run), flat.draw_cohort()[1], True)
    assert has(voxfc("manifest xcpd xcp_d").err, "joins runs")
    rows = pd.read_csv("manifest.csv")
    assert rows.run.tolist() == ["ses-1_run-1", "ses-1_run-2"]
    assert rows.outliers.tolist() == [f"{stem(run=f'_run-{k}')}_outliers.tsv" for k in (1, 2)]


def test_choices_versions_and_other_tools_folders():
    write_study(version="0.3.2")
    write_study(version="0.3.2", space=DENSE)
    assert has(voxfc("manifest xcpd xcp_d", code=2).err, "fsLR", "--space")
    assert has(voxfc("manifest xcpd xcp_d --space fsLR").err, "0.4 or later")
    assert has(voxfc("manifest fmriprep xcp_d", code=2).err, "manifest xcpd")
    assert has(voxfc("manifest xcpd xcp_d/sub-0", code=2).err, "desc-denoised", "manifest fmriprep")
    assert has(voxfc("manifest xcpd xcp_d --smoothed", code=2).err, "Leave out --smoothed")


def test_a_manifest_made_by_hand_works_as_before_with_a_warning():
    write_study()
    flat.write_manifest([f"{stem()}_{VOLUME}_desc-denoised_bold.nii.gz"], outliers=4)
    assert has(voxfc(f"{EXTRACT} --detrend").err, "could be cleaned twice", "manifest xcpd")
    assert len(header_of("sub-0").volumes) == 44
