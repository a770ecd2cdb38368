"""A rerun does what is missing or stale, and no more; and no gap goes unsaid."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    REGRESS,
    edit_image,
    edit_manifest,
    has,
    mend,
    replace_in,
    same_results,
    stamps,
    status,
    table,
    voxfc,
)

FIRST = "scans/sub-0001_bold.nii.gz"
ON_FITS = ("--method", "latent", "--method", "voxel", "--name", "other")


def rewritten(before, folder):
    return [path for path, when in stamps(f"run/{folder}").items() if before.get(path) != when]


def test_an_up_to_date_run_is_left_alone_even_if_a_scan_was_touched(finished):
    before = stamps()
    os.utime(FIRST)
    assert has(voxfc(ANALYSE).err, "0 scans extracted, 24 up", "0 fits made, 8 up", "is up to date")
    assert stamps() == before


def test_a_changed_scan_stales_only_its_own_site_and_changed_region(finished):
    def change(values, _):
        values[0, 0, 0] += np.arange(50)

    before = stamps()
    edit_image(FIRST, change)
    assert has(voxfc(REGRESS, code=2).err, "sub-0001 is stale", "voxfc extract manifest.csv")
    assert [part["stale"] for part in status().values()][:3] == [1, 4, 1]
    mend("extract")
    assert has(voxfc(REGRESS, *ON_FITS, code=2).err, "site1:1 (stale)", "voxfc estimate-cov run")
    assert has(voxfc("report run", code=2).err, "stale", "voxfc regress run")
    mend("estimate-cov")
    mend("regress")
    assert [len(rewritten(before, folder)) for folder in ("scans", "fits")] == [1, 1]
    assert status()["regress"]["done"] == 1


def test_an_edited_atlas_refits_only_the_region_that_changed(finished):
    before = stamps()
    edit_image("atlas.nii.gz", lambda values, _: values.__setitem__((0, 0, 0), 0))
    assert has(voxfc("estimate-cov run", code=2).err, "atlas.nii.gz changed")
    voxfc(ANALYSE)
    assert [Path(path).name for path in rewritten(before, "fits")] == ["1.parquet"] * 2


def test_a_new_name_or_covariate_needs_no_extract_or_fit(finished):
    before = stamps()
    replace_in("labels.tsv", "Cube_1", "V1")
    edit_manifest(lambda frame: frame.assign(age=frame.age[::-1].to_numpy()))
    voxfc(ANALYSE)
    assert not any(rewritten(before, folder) for folder in ("scans", "fits", "pairs"))
    assert table().roi_a_name[0] == pd.read_parquet("run/covariance.parquet").roi_name[0] == "V1"


@pytest.mark.parametrize("flags", ["--discard 5", "--window 30", "--center roi", "--roi 1 --roi 2"])
def test_other_settings_replace_finished_work_only_when_asked(finished, flags):
    before = stamps()
    assert has(voxfc(f"{EXTRACT} {flags}", code=2).err, flags.split()[0], "--overwrite")
    assert stamps() == before
    voxfc(f"{EXTRACT} {flags} --overwrite")
    assert status()["regress"]["stale"] == 1


def test_adding_participants_extends_a_run(cohort, original):
    edit_manifest(lambda frame: frame.drop([21, 23]))
    voxfc(ANALYSE)
    shutil.copy(original / "manifest.csv", ".")
    assert has(voxfc(ANALYSE).err, "2 scans extracted, 22 up", "4 fits made, 4 up")
    assert same_results("run", original / "run")


def test_a_run_folder_works_away_from_its_scans(original, here):
    shutil.copytree(original / "run", "moved", copy_function=shutil.copy)
    assert has(voxfc(REGRESS.replace("run", "moved"), "--name", "again").err, "run's own copy")
    pd.testing.assert_frame_equal(table(run="moved", results="again"), table(run="moved"))
    assert status("moved")["extract"]["done"] == 24


def test_parts_by_participant_site_and_region_add_up(cohort, original):
    voxfc(f"{EXTRACT} --site site1")
    voxfc("estimate-cov run --site site1 --roi Cube_2")
    assert has(voxfc("estimate-cov run", code=2).err, "lacks 12 scans")
    assert has(voxfc(f"{EXTRACT} --participant 2 --participant sub-0003").err, "1 scan extracted")
    voxfc(EXTRACT)
    assert has(voxfc(REGRESS, *ON_FITS, code=2).err, "lacks 7 Step 1 fits")
    voxfc("estimate-cov run")
    voxfc(REGRESS)
    assert same_results("run", original / "run")


def test_a_failed_scan_stops_later_stages_until_it_is_named(cohort):
    Path(FIRST).write_bytes(b"")
    voxfc(EXTRACT, code=1)
    assert has(
        voxfc("status run").out, "23 done, 1 failed", "sub-0001 is failed", "run: voxfc extract"
    )
    assert has(voxfc("estimate-cov run", code=2).err, "--leave-out sub-0001")
    voxfc("estimate-cov run --leave-out sub-0001")
    assert has(voxfc(REGRESS).err, "sub-0001")
    assert has(table("left_out").reason[0], "--leave-out", "is empty")
    assert set(table().n) == {23}


def test_a_fit_that_does_not_converge_holds_up_its_own_pairs_until_it_is_named(cohort, monkeypatch):
    voxfc(EXTRACT)
    with monkeypatch.context() as patch:
        patch.setattr("voxfc_cli.latent.newton.MAX_EVALUATIONS", 1)
        assert has(voxfc("estimate-cov run --site site2 --roi 4", code=1).err, "site2:4")
    voxfc("estimate-cov run", code=1)
    assert has(voxfc(REGRESS, *ON_FITS, code=2).err, "did not converge", "--leave-out-fit")
    assert has(voxfc(ANALYSE).err, "no estimate for 3 of 6 pairs", "site2:4", "--leave-out-fit")
    found = table()
    waiting = (found.roi_b == 4) & found.method.isin(["latent", "voxel"])
    assert found.estimate.isna().equals(waiting)
    assert set(found.n[~waiting]) == {24}
    voxfc(REGRESS, "--leave-out-fit", "site2:4")
    assert set(table().query("roi_b == 4").n) == {12}
    assert len(table("left_out")) == 12


@pytest.mark.parametrize("line", ["estimate-cov run", REGRESS, "report run", "status run"])
def test_a_stage_without_a_run_says_what_to_run(here, line):
    assert has(voxfc(line, code=2).err, "voxfc extract MANIFEST")


def test_a_run_beside_its_scans_never_reads_its_own_outputs(cohort, original):
    for _ in range(2):
        voxfc(EXTRACT.replace("--out run", "--out ."))
        voxfc("estimate-cov .")
        voxfc(REGRESS.replace("run", "."))
    assert same_results(".", original / "run")


def test_a_config_fits_only_the_regions_of_its_pairs(cohort, original):
    with Path("config.toml").open("a") as config:
        config.write('pair = ["1:3"]\n')
    assert has(voxfc(ANALYSE).err, "only the 2 regions")
    assert {path.stem for path in Path("run/fits").glob("*/*")} == {"1", "3"}
    expected = table(run=original / "run").query("roi_a == 1 and roi_b == 3")
    np.testing.assert_allclose(table().estimate, expected.estimate, rtol=1e-9)
    assert (status()["estimate-cov"]["problems"], status()["regress"]["done"]) == ([], 1)
    assert has(voxfc("status run").out, "are not needed")
    assert "estimate-cov" not in voxfc("submit config.toml --dry-run").out
    voxfc(REGRESS, "--pair=1:2", "--name=more")
    assert {p["item"][-2:] for p in status()["estimate-cov"]["problems"]} == {":2"}
