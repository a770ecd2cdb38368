"""Each way in which a run's inputs can change under it is seen, and named for what it is."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    REGRESS,
    edit_header,
    edit_image,
    edit_manifest,
    flip_a_bit,
    has,
    mend,
    replace_in,
    same_results,
    stamps,
    status,
    table,
    voxfc,
)
from voxfc_cli.inputs.atlases import schaefer

FIRST, THIRD = "scans/sub-0001_bold.nii.gz", "scans/sub-0003_bold.nii.gz"
STAGE = "run config.toml --stage"


def swap_diagnoses(frame):
    return frame.replace({"diagnosis": {"autism": "control", "control": "autism"}})


def effects(run="run"):
    return table(run=run).query("term == 'diagnosis[T.autism]' and method == 'roi-mean'").estimate


def move_away():
    shutil.copytree("run", "../away/run")
    os.chdir("../away")


def reasons(stage, *flags):
    return " ".join(problem["reason"] for problem in status("run", *flags)[stage]["problems"])


@pytest.mark.parametrize("line", [REGRESS, "estimate-cov run", f"{STAGE} regress"])
@pytest.mark.usefixtures("blank_figures")
def test_a_correction_goes_along_when_the_run_is_moved(finished, original, line):
    edit_manifest(swap_diagnoses)
    assert has(voxfc("status run").out, "before you move the run")
    assert has(voxfc(line).err, "other values than last time in: diagnosis")
    move_away()
    assert has(voxfc(REGRESS).err, "Warning:", "own copy", "24 scans are not there")
    np.testing.assert_allclose(effects(), -effects(original / "run"))
    assert Path(voxfc("report run").out.strip()).is_file()


@pytest.mark.parametrize("keys", [{"revision": 1}, {"revision": None, "visits": None}])
def test_a_copy_that_an_earlier_release_left_behind_is_not_used_unasked(finished, original, keys):
    edit_manifest(swap_diagnoses)
    voxfc(REGRESS)
    shutil.copy(original / "run/run.json", "run")
    edit_header("run/results/default/analysis.json", lambda record: record.update(keys))
    move_away()
    before = stamps()
    assert has(reasons("regress"), "another manifest")
    for more in ([], ["--name", "other"]):
        assert has(voxfc(REGRESS, *more, code=2).err, "may lack a correction", "Put the manifest")
    assert stamps() == before
    voxfc(REGRESS, "--overwrite")
    np.testing.assert_allclose(effects(), effects(original / "run"))


def test_someone_who_leaves_the_manifest_is_named_by_whichever_stage_comes_next(finished):
    edit_manifest(lambda frame: frame[1:])
    assert has(voxfc(REGRESS).err, "sub-0001 left the manifest")


@pytest.mark.parametrize(
    ("old", "new", "stage", "said"),
    [
        (
            "[extract]",
            "[extract]\ndiscard = 20",
            "estimate-cov",
            "--discard was the default, now 20",
        ),
        ("[extract]", "[extract]\nroi = [1, 2]", "regress", "--roi"),
        ("[extract]", "[extract]\nmin_coverage = 0.9", "report", "--min-coverage"),
        ('"labels.tsv"', '"other.tsv"', "regress", "--labels was labels.tsv, now other.tsv"),
        ('"atlas.nii.gz"', '"schaefer200"', "regress", "--atlas was atlas.nii.gz"),
        ("[regress]", '[estimate_cov]\nleave_out = "sub-0003"\n[regress]', "regress", "sub-0003"),
        ("[regress]", '[estimate_cov]\ngroup_by = "none"\n[regress]', "report", "--group-by"),
        ("bootstrap = 50", "bootstrap = 60", "report", "--bootstrap was 50, now 60"),
    ],
)
def test_one_stage_refuses_a_config_that_the_others_were_not_run_with(
    finished, old, new, stage, said
):
    Path("other.tsv").write_text(Path("labels.tsv").read_text().replace("Cube", "Box"))
    replace_in("config.toml", old, new)
    before = stamps()
    assert has(voxfc(STAGE, stage, code=2).err, said, "voxfc run config.toml")
    assert stamps() == before


def test_one_stage_takes_up_another_manifest_and_the_same_atlas_under_another_name(
    finished, original
):
    edit_manifest(swap_diagnoses, shutil.copy("manifest.csv", "second.csv"))
    replace_in("config.toml", "manifest.csv", "second.csv")
    replace_in("config.toml", "atlas.nii.gz", shutil.copy("atlas.nii.gz", "same.nii.gz"))
    voxfc(STAGE, "regress")
    np.testing.assert_allclose(effects(), -effects(original / "run"))
    assert status()["regress"]["done"] == 1


def test_a_config_leaves_someone_out_though_step_one_is_passed_over(cohort):
    replace_in("config.toml", "[regress]", '[estimate_cov]\nleave_out = "sub-0003"\n[regress]')
    voxfc(STAGE, "extract", "--stage", "regress")
    assert list(table("left_out").participant_id) == ["sub-0003"]


@pytest.mark.parametrize(
    "line",
    [EXTRACT, f"{EXTRACT} --shard 2/3 --overwrite", "estimate-cov run --site site2", REGRESS],
)
def test_new_paths_that_lead_nowhere_are_never_up_to_date(finished, line):
    replace_in("manifest.csv", FIRST, f"new/{Path(FIRST).name}")
    before = stamps()
    for _ in range(2):
        assert has(voxfc(line, code=2).err, "new/sub-0001", "does not exist")
    assert has(reasons("extract"), "new/sub-0001")
    assert stamps() == before


def test_scans_that_moved_with_their_paths_stay_done(finished):
    os.rename("scans", "new")
    replace_in("manifest.csv", "scans/", "new/")
    assert has(voxfc(ANALYSE).err, "0 scans extracted", "is up to date")


def test_what_is_out_of_reach_is_said_not_to_have_been_checked(finished):
    shutil.copy("manifest.csv", "more.csv")
    voxfc(REGRESS, "--covariates", "more.csv", "--name", "more")
    shutil.rmtree("scans")
    os.remove("more.csv")
    assert voxfc(ANALYSE).err.count("24 scans are not there") == 1
    os.remove("labels.tsv")
    found = json.loads(voxfc("status run --json").out)["not_checked"]
    assert has(" ".join(found), "24 scans", "labels.tsv is", "more.csv is", "--verify")
    assert has(voxfc("status run --verify").out, "not checked:", "24 scans")


def test_verify_reads_a_scan_whatever_its_size_and_time(cohort):
    plain = FIRST.removesuffix(".gz")
    nib.save(nib.load(FIRST), plain)
    replace_in("manifest.csv", FIRST, plain)
    voxfc(EXTRACT)
    flip_a_bit(plain, 0.9)
    assert has(voxfc(EXTRACT).err, "24 up to date by their files' size and time")
    assert has(reasons("extract", "--verify"), f"{plain} changed")
    assert has(mend("extract", "--verify").err, "1 scan extracted, 23 up to date, in")


def test_verify_reads_between_the_ends_of_a_gzipped_scan(cohort):
    noise = np.random.default_rng(0).random
    edit_image(FIRST, lambda values, affine: (values + noise(values.shape), affine))
    assert os.path.getsize(FIRST) > 2 * 2**16 + 1000
    voxfc(EXTRACT)
    flip_a_bit(FIRST, 0.5)
    assert has(reasons("extract", "--verify"), f"{FIRST} is damaged")


@pytest.mark.parametrize(
    ("name", "stage", "reason"),
    [
        ("labels.tsv", "extract", "labels.tsv changed"),
        ("more.csv", "regress", "the covariate age changed"),
    ],
)
def test_small_inputs_are_always_read(finished, name, stage, reason):
    Path("more.csv").write_text("id,age\n" + "".join(f"{k},{k + 10}\n" for k in range(1, 25)))
    voxfc(REGRESS, "--covariates", "more.csv", "--overwrite")
    size = os.path.getsize(name)
    flip_a_bit(name, (size - 1.5) / size)  # the last character before the final newline
    assert reasons(stage) == reason
    assert status()["extract"]["done"] == 24


def place_of_a_value(path):
    """As a share of the file. Bits of a page's heading that change no value are not checked."""
    column = pq.read_metadata(path).row_group(0).column(0)
    start = column.dictionary_page_offset or column.data_page_offset
    return (start + column.total_compressed_size - 0.5) / path.stat().st_size


@pytest.mark.usefixtures("blank_figures")
def test_verify_finds_damage_in_every_kind_of_artifact_and_each_command_mends_it(finished):
    voxfc("report run")
    kinds = {
        "extract": ["parcels/*", "scans/*"],
        "estimate-cov": ["fits/*/*", "covariance.parquet", "diagnostics.parquet", "coverage.*"],
        "regress": ["results/*/fitted.parquet", "results/*/matrices/*"],
        "pairs": ["pairs/*/*"],
    }
    for stage, pattern in ((stage, p) for stage, patterns in kinds.items() for p in patterns):
        path = min(Path("run").glob(pattern))
        content = path.read_bytes()
        flip_a_bit(path, place_of_a_value(path) if path.suffix == ".parquet" else 0.02)
        part = status("run", "--verify")[stage]
        assert part["damaged"] == 1, pattern
        assert has(part["problems"][0]["reason"], path.name)
        if stage == "pairs":
            assert part["command"] == f"rm -- {path}"
        else:
            mend(stage, "--verify")
            assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "stage", "reason"),
    [
        (lambda: os.remove("run/covariance.parquet"), "estimate-cov", "not written yet"),
        (lambda: shutil.rmtree("run/parcels"), "extract", "is gone"),
        (lambda: edit_manifest(lambda f: f.assign(tr=3)), "extract", "its TR in the manifest"),
        (
            lambda: edit_manifest(lambda f: f.assign(mask="atlas.nii.gz")),
            "extract",
            "without atlas",
        ),
        (lambda: replace_in("manifest.csv", "0001_bold", "0001_new"), "extract", "does not exist"),
        (lambda: edit_manifest(swap_diagnoses), "regress", "the covariate diagnosis changed"),
        (lambda: voxfc("estimate-cov run --leave-out 3"), "regress", "estimate-cov was run with"),
        (lambda: voxfc(EXTRACT, "--detrend", "--overwrite"), "regress", "extract was run with"),
        (lambda: flip_a_bit("run/results/default/analysis.json"), "regress", "json is damaged"),
        (lambda: os.remove("run/results/default/fitted.tsv"), "regress", "missing: fitted.tsv"),
    ],
)
def test_status_gives_the_true_reason(finished, change, stage, reason):
    change()
    assert has(reasons(stage), reason)


def test_a_lost_record_of_who_is_left_out_is_not_replaced_by_the_defaults(finished):
    voxfc("estimate-cov run --leave-out sub-0003")
    os.remove("run/covariance.json")
    assert has(voxfc(REGRESS, code=2).err, "lost its covariance.json", "voxfc estimate-cov run")


def test_a_left_out_person_who_left_the_manifest_is_traced_to_estimate_cov(finished):
    voxfc("estimate-cov run --leave-out sub-0001")
    edit_manifest(lambda frame: frame[1:])
    assert has(voxfc(REGRESS, code=2).err, "voxfc estimate-cov run --leave-out sub-0001")


@pytest.mark.parametrize("window", ["", "--window 30"])
@pytest.mark.usefixtures("blank_figures")
def test_copies_of_a_scan_are_named_by_every_command(cohort, window):
    shutil.copy(FIRST, THIRD)
    named = "identical (sub-0001 = sub-0003)"
    assert has(voxfc("check manifest.csv").out, named)
    for line in (f"{EXTRACT} {window}", "estimate-cov run", REGRESS):
        assert has(voxfc(line).err, named)
    assert has(voxfc("status run").out, named)
    assert Path(voxfc("report run").out.strip()).read_text().count(named) == 1
    voxfc("estimate-cov run --leave-out sub-0003")
    assert "identical" not in voxfc(REGRESS).err


def test_the_same_series_in_another_file_are_named_and_pairs_of_files_are_not(cohort, original):
    for path in pd.read_csv("manifest.csv").bold:
        image = nib.load(FIRST if path == THIRD else path)
        nib.save(nib.Nifti1Pair.from_image(image), path.replace(".nii.gz", ".hdr"))
    replace_in("manifest.csv", ".nii.gz", ".hdr")
    replace_in("manifest.csv", "0001_bold.hdr", "0001_bold.nii.gz")
    assert has(voxfc(EXTRACT).err, "identical (sub-0001 = sub-0003)")
    replace_in("manifest.csv", "0003_bold.hdr", "0003_bold.nii.gz")
    assert "identical" not in voxfc(ANALYSE).err
    assert same_results("run", original / "run")


@pytest.mark.usefixtures("blank_figures")
def test_a_config_works_on_the_runs_copy_of_a_manifest_that_is_gone(finished):
    os.remove("manifest.csv")
    assert has(voxfc(STAGE, "estimate-cov", "--stage", "report").err, "own copy")
    replace_in("config.toml", "manifest.csv", "typo.csv")
    assert has(voxfc(STAGE, "regress", code=2).err, "typo.csv does not exist")


@pytest.mark.usefixtures("blank_figures")
def test_files_under_each_others_names_are_not_taken_for_them(finished):
    voxfc("report run")
    os.rename("run/results/default", "run/results/renamed")
    assert has(reasons("report"), "renamed")
    shutil.copy(*sorted(Path("run/scans").iterdir())[:2])
    assert has(reasons("extract"), "holds sub-0001")


def test_verify_reads_the_atlas_in_nilearns_cache(cohort, monkeypatch):
    cache = Path("cache", schaefer.FOLDER)
    cache.mkdir(parents=True)
    image, names = schaefer.Schaefer(200, 17).files(cache)
    shutil.copy("atlas.nii.gz", image)
    names.write_text("".join(f"{k}\tCube_{k}\t1\t1\t1\t0\n" for k in range(1, 5)))
    monkeypatch.setenv("NILEARN_DATA", str(cohort / "cache"))
    voxfc("extract manifest.csv --atlas schaefer200 --out run")
    assert reasons("extract", "--verify") == ""
    replace_in(names, "Cube_1", "V1")
    assert has(reasons("extract", "--verify"), f"{names.name} changed")
