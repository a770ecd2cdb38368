"""XCP-D's documented layout, in the modes that delete outliers and those that interpolate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import sheets as flat
from tests.helpers import edit_manifest, has, header_of, same_results, status, table, voxfc
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.datasets.derivatives import find_xcpd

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
    series[OUTLIERS] += 1e4  # whatever was interpolated there must not matter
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
    assert has(page, "XCP-D 0.10.7", "36P", "filter at 0.08 Hz", "not cleaned again", "Mehta K")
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


def write_whole(start, volumes, sources, desc="denoised"):
    """A scan with no tables, whose sidecar has only Sources, as that of joined runs does."""
    name = f"{start}_{VOLUME}_desc-{desc}_bold"
    flat.save_slice(f"{name}.nii.gz", np.concatenate(flat.draw_cohort()[:2])[:volumes])
    facts = {"Sources": [f"bids::{source}_bold.nii.gz" for source in sources]} if sources else {}
    Path(f"{name}.json").write_text(json.dumps(facts))


def runs_of(*runs, desc="denoised"):
    return [f"{stem(run=run)}_{VOLUME}_desc-{desc}" for run in runs]


def test_joined_runs_are_not_counted_beside_their_parts():
    write_study()
    write_run(stem(run="_run-2"), flat.draw_cohort()[1], True)
    write_whole(stem(run=""), 2 * len(KEPT), runs_of("_run-1", "_run-2"))
    assert has(voxfc("manifest xcpd xcp_d").err, "joins runs")
    rows = pd.read_csv("manifest.csv")
    assert rows.run.tolist() == ["ses-1_run-1", "ses-1_run-2"]
    assert rows.outliers.tolist() == [f"{stem(run=f'_run-{k}')}_outliers.tsv" for k in (1, 2)]


@pytest.mark.parametrize(
    ("runs", "volumes", "sources", "is_listed", "warning"),
    [
        (["_dir-AP", "_dir-PA"], 92, runs_of("", desc="preproc"), True, ""),
        (["_acq-a", "_acq-b"], 92, runs_of("_acq-a", "_acq-b"), False, ""),
        (["_acq-a"], 92, runs_of("_run-1", "_run-2"), True, "single runs are not there"),
        (["_dir-AP_run-1", "_dir-PA_run-1"], 92, [], False, ""),
        (["_run-1", "_run-2"], 46, [], True, "not their sum"),
    ],
)
def test_a_join_is_known_by_its_sources_or_else_by_name_and_length(
    runs, volumes, sources, is_listed, warning
):
    Path(stem()).parent.mkdir(parents=True)
    for run in runs:
        write_run(stem(run=run), flat.draw_cohort()[0], True)
    write_whole(stem(run=""), volumes, sources)
    found = find_xcpd(Path("xcp_d"), {}, smoothed=False)
    assert len(found.cells) == len(runs) + is_listed
    assert [scan.run for scan in found.unusable] == ([] if is_listed else ["ses-1"])
    assert [warning in text for text in found.warnings] == ([True] if warning else [])


def test_joined_runs_take_their_filter_and_smoothing_from_the_single_runs():
    write_study(deleted=False)
    write_study(deleted=False, desc="denoisedSmoothed")
    for desc in ("denoised", "denoisedSmoothed"):
        write_whole(stem(run=""), 100, runs_of("_run-1", "_run-2", desc=desc), desc)
    bold = f"{stem(run='')}_{VOLUME}_desc-denoisedSmoothed_bold.nii.gz"
    flat.write_manifest([bold], denoised_by="XCP-D", tr=2)
    assert "No sidecar" not in voxfc(EXTRACT).err
    known = header_of("sub-0").denoising
    assert (known.high_pass, known.low_pass, known.fwhm_mm) == (0.01, 0.08, 6)
    for path in Path().rglob("*run-1*.json"):
        path.unlink()
    assert has(voxfc(f"{EXTRACT}2").err, "No sidecar shows how XCP-D filtered", "latent")


@pytest.mark.parametrize(
    ("facts", "band"),
    [
        ({"Freq Band": [0.01, 0.08]}, (0.01, 0.08)),
        ({"Freq Band": [0.01, 0]}, (0.01, None)),
        ({"Low-pass filter": {"cutoff (Hz)": 0.1, "Filter order": 2}}, (None, 0.1)),
        ({"High-pass filter": {"cutoff (Hz)": 0.01, "Filter order": 2}}, (0.01, None)),
        ({"Butterworth low-pass filter": {"cutoff": 0.1, "cutoff units": "Hz"}}, (None, 0.1)),
        ({"Bandpass filter": {"cutoff": [0.01, 0.08], "order": 2}}, (0.01, 0.08)),
        ({"Butterworth": {"high_pass": 0.01, "LowPass": "0.08 Hz"}}, (0.01, 0.08)),
        ({"IIR notch digital filter": {"cutoff": [0.3, 0.2]}}, (None, None)),
    ],
)
def test_a_filter_is_read_however_the_sidecar_spells_it(facts, band):
    write_study()
    facts = facts if "Freq Band" in facts else {"SoftwareFilters": facts}
    Path(f"{runs_of('_run-1')[0]}_bold.json").write_text(json.dumps(facts | {"RepetitionTime": 2}))
    voxfc("manifest xcpd xcp_d")
    assert ("No sidecar shows" in voxfc(EXTRACT).err) == (band == (None, None))
    known = header_of("sub-0:ses-1_run-1").denoising
    assert (known.high_pass, known.low_pass) == band


def test_hashed_headings_are_read_and_all_that_was_censored_is_left_out():
    write_study(deleted=False)
    motion, outliers = (pd.read_table(f"{stem()}_{name}.tsv") for name in ("motion", "outliers"))
    outliers["denoising"] = outliers.framewise_displacement | (outliers.index == 5)
    for name, frame in (("motion", motion), ("outliers", outliers.astype(int))):
        frame.add_suffix("_hash-0a1b+2c3d").to_csv(f"{stem()}_{name}.tsv", sep="\t", index=False)
    voxfc("manifest xcpd xcp_d")
    voxfc(f"{EXTRACT} --censor-fd 0.24")
    header = header_of("sub-0:ses-1_run-1")
    assert header.volumes == [k for k in KEPT[2:] if k not in (5, 30)]
    assert header.mean_fd == pytest.approx(motion.framewise_displacement.mean())


def test_one_run_under_two_hashes_is_not_two_runs():
    Path(stem()).parent.mkdir(parents=True)
    for run in ("_run-1_hash-0a", "_run-2_hash-0a"):
        write_run(stem(run=run), flat.draw_cohort()[0], True)
    assert len(find_xcpd(Path("xcp_d"), {}, smoothed=False).cells) == 2
    write_run(stem(run="_run-2_hash-1b"), flat.draw_cohort()[0], True)
    with pytest.raises(VoxfcError, match="values of hash: 0a, 1b"):
        find_xcpd(Path("xcp_d"), {}, smoothed=False)


def test_displacement_that_was_filtered_in_place_is_said_to_be():
    write_study(version="0.7.4")
    path = Path(f"{stem()}_motion.tsv").rename(f"{stem()}_desc-filtered_motion.tsv")
    voxfc("manifest xcpd xcp_d")
    assert has(voxfc(EXTRACT).err, path.name, "filtered displacement")
    both = pd.read_table(path).assign(framewise_displacement_filtered=0.1)
    both.to_csv(path, sep="\t", index=False)
    assert "filtered displacement" not in voxfc(EXTRACT).err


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
