"""Runs that keep no voxels, and joining them as a consortium does."""

import json
import os
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests import sheets as flat
from tests.helpers import (
    EXTRACT,
    QUICK,
    REGRESS,
    edit_header,
    edit_image,
    flip_a_bit,
    has,
    killed,
    mend,
    same_results,
    stamps,
    status,
    table,
    voxfc,
)
from voxfc_cli import api

ONLY = "--atlas atlas.nii.gz --labels labels.tsv --summaries-only"
MERGE = "merge a b --out run"


def equals_the_whole_run(original):
    expected = table(run=original / "run").query("method not in ('latent', 'voxel')")
    columns = ["roi_a", "roi_b", "method", "term", "n", "estimate", "se", "p", "p_fwer", "status"]
    pd.testing.assert_frame_equal(table()[columns], expected[columns].reset_index(drop=True))
    return True


def first_summary(run):
    return min(Path(run, "summaries").glob("*/*.parquet"))


def test_summaries_alone_give_the_same_numbers_and_are_mended(cohort, original):
    voxfc(f"extract manifest.csv {ONLY} --out run")
    assert not Path("run/scans").exists()
    assert "24 up to date" in voxfc(f"extract manifest.csv {ONLY} --out run").err
    assert "latent" not in voxfc(REGRESS).err
    assert equals_the_whole_run(original)
    assert not any(part["problems"] for name, part in status().items() if name != "report")
    for flags in ("--method latent", "--min-distance 7"):
        assert has(voxfc(f"{REGRESS} {flags}", code=2).err, "no voxels", "--summaries-only")

    flip_a_bit(first_summary("run"), 0.05)
    assert has(voxfc(f"{REGRESS} --name again", code=1).err, "damaged", "--summaries-only")
    assert "1 scan extracted" in mend("extract").err
    assert "24 scans extracted" in voxfc(EXTRACT).err  # now with their voxels
    edit_image("scans/sub-0001_bold.nii.gz", lambda values, affine: (values[..., ::-1], affine))
    assert has(
        voxfc(f"{EXTRACT} --summaries-only").err, "1 scan extracted", "run/scans still holds"
    )
    assert len(list(Path("run/scans").iterdir())) == 23


@pytest.fixture(scope="module")
def _sent(original, tmp_path_factory):
    folder = shutil.copytree(original, tmp_path_factory.mktemp("sent") / "secret")
    with chdir(folder):
        rows = pd.read_csv("manifest.csv")
        rows["bold"] = [str(folder / path) for path in rows.bold]
        rows[rows.site == "site1"].to_csv("a.csv", index=False)
        rows[rows.site == "site2"].to_csv("b.csv", index=False, sep=";", decimal=",")
        voxfc(f"extract a.csv {ONLY} --out a")
        voxfc("extract b.csv --atlas atlas.nii.gz --labels labels.tsv --out b")
    return folder


@pytest.fixture
def received(_sent, here):
    """The two sites' run folders, away from their scans. One has kept its voxels."""
    for name in "ab":
        shutil.copytree(_sent / name, name)
    return _sent


def extract_b(sent, flags, change=lambda rows: rows):
    shutil.rmtree("b")
    change(pd.read_csv(sent / "b.csv", sep=";", decimal=",")).to_csv("b.csv", index=False)
    for name in ("atlas.nii.gz", "labels.tsv"):
        if not Path(name).exists():
            shutil.copy(sent / name, name)
    voxfc(f"extract b.csv {ONLY} {flags} --out b", code=None)


def test_merged_sites_give_the_numbers_of_one_run_and_keep_no_path(
    received, original, blank_figures
):
    before = stamps("a") | stamps("b")
    assert "Warning" not in voxfc(MERGE).err
    assert stamps("a") | stamps("b") == before
    assert not any(b"secret" in path.read_bytes() for path in Path("run").rglob("*.*"))
    assert "not there" not in voxfc(REGRESS).err
    assert equals_the_whole_run(original)
    assert has(api.report("run").read_text(), "in 2 separate runs")
    voxfc(MERGE)
    assert api.status("run", verify=True)["complete"]
    first_summary("run").unlink()
    assert status()["extract"]["command"] == f"voxfc {MERGE}"


def test_a_kill_at_any_step_is_mended_and_a_site_can_join_later(received, original):
    api.merge(["a"], out="run")
    for at in (2, 25, 50, 52, 53):
        assert killed(MERGE, at)
        assert not status()["extract"]["problems"]
    voxfc(MERGE)
    voxfc(REGRESS)
    assert equals_the_whole_run(original)
    assert has(voxfc("merge a --out run", code=2).err, "sub-0002", "--overwrite")
    Path("run/manifest.tsv").write_text(Path("run/manifest.tsv").read_text().replace("28.4", "29"))
    assert status()["regress"]["stale"] == 1
    assert has(voxfc(MERGE, code=2).err, "manifest.tsv is not as merge wrote it")
    assert has(voxfc("merge a --out run --overwrite").err, "manifest.tsv.edited")
    assert len(list(Path("run/summaries").rglob("*.parquet"))) == 12
    assert has(voxfc("merge a --out b --overwrite", code=2).err, "not merged")
    assert has(voxfc("merge a a --out other", code=2).err, "twice")


@pytest.mark.parametrize(
    ("flags", "difference"),
    [
        ("--discard 5", "--discard: 10 in a, and 5 in b"),
        ("--confounds global_signal", "--confounds: none in a, and global_signal in b"),
        ("--min-coverage 0.8", "--min-coverage: 0.5 in a, and 0.8 in b"),
        ("--roi 1 --roi 2 --roi 3", "region 4: Cube_4 in a, and none in b"),
        ("", "the atlas: atlas.nii.gz (checksum"),
    ],
)
def test_a_difference_between_sites_is_named(received, flags, difference):
    if not flags:
        shutil.copy(received / "atlas.nii.gz", ".")
        edit_image("atlas.nii.gz", lambda values, affine: (values[::-1].copy(), affine))
    extract_b(received, flags, lambda rows: rows[:2])
    assert has(voxfc(MERGE, code=2).err, difference)
    assert not Path("run").exists()


def test_a_summary_of_a_scan_that_has_since_been_replaced_does_not_pass_unsaid(received):
    extract_b(received, "", lambda rows: rows[:2])
    Path("new.nii").write_text("cut off")
    rows = pd.read_csv("b.csv")
    rows.assign(bold=[rows.bold[0], "new.nii"]).to_csv("b.csv", index=False)
    voxfc(f"extract b.csv {ONLY} --participant sub-0002 --out b")
    assert has(voxfc(MERGE).err, "summaries of sub-0004 are of files with other names")
    voxfc(f"extract b.csv {ONLY} --out b", code=1)
    assert has(voxfc(MERGE, code=2).err, "no usable summary of 1 scan (sub-0004)")


def test_a_copy_to_send_keeps_ids_whole_cuts_paths_and_takes_later_edits(received):
    rows = pd.read_csv(received / "a.csv", dtype=str)[:3]
    rows = rows.assign(family=["1.1", "1.10", "1.2"], events="/home/secret/events.tsv", age="9,50")
    rows.to_csv(received / "c.csv", index=False, sep=";")
    api.extract(received / "c.csv", atlas=received / "atlas.nii.gz", out="c", summaries_only=True)
    path = api.merge(["c"], out="copy")
    sent = pd.read_table(path, dtype=str)
    assert (sent.family.tolist(), sent.age[0]) == (["1.1", "1.10", "1.2"], "9.50")
    assert "secret" not in path.read_text() + Path("copy/run.json").read_text()
    sent[1:].assign(diagnosis="new").to_csv(path, sep="\t", index=False)
    assert pd.read_table(api.merge(["copy"], out="run")).diagnosis.tolist() == ["new", "new"]


def test_abides_strategies_are_known_by_their_folders_even_in_a_copy(here):
    for seed, strategy in enumerate(("filt_global", "filt_noglobal")):
        Path(strategy, "rois_aal").mkdir(parents=True)
        np.savetxt(path := f"{strategy}/rois_aal/a.1D", np.random.default_rng(seed).random((30, 3)))
        api.extract(pd.DataFrame({"participant_id": [seed], "timeseries": [path]}), out=str(seed))
    voxfc("merge 0 --out copy")
    assert has(voxfc("merge copy 1 --out run", code=2).err, "filt_global, filt_noglobal")


def test_other_denoising_is_refused(received):
    extract_b(received, "", lambda rows: rows[:2].assign(denoised_by="XCP-D"))
    assert has(voxfc(MERGE, code=2).err, "cleaned in different ways", "no denoising before")


def test_clashing_ids_lacking_columns_and_failed_scans_are_each_said(received):
    def change(rows):
        ids, scans = ["SUB-0001", "b2", "b3"], [*rows.bold[:2], "gone.nii"]
        return rows[:3].assign(participant_id=ids, bold=scans, sex=1).drop(columns=["site", "age"])

    extract_b(received, "", change)
    assert has(voxfc(MERGE, code=2).err, "1 id in more than one of a, b: sub-0001", "--prefix-ids")
    assert has(voxfc(f"{MERGE} --prefix-ids", code=2).err, "summary of 1 scan (b_b3)")
    said = voxfc(f"{MERGE} --prefix-ids --leave-out b_b3").err
    assert has(said, "b names no site", "b has no column 'age'", "'sex' holds numbers in b")
    voxfc(f"regress run --formula diagnosis {QUICK}")
    assert table().n.max() == 14
    assert table("left_out").participant_id.tolist() == ["b_b3"]


def rewrite_column(path, name, change):
    stored = pq.read_table(path)
    column = pa.array(change(stored[name].to_pylist()), stored[name].type)
    pq.write_table(stored.set_column(stored.column_names.index(name), name, column), path)


def swap_for(path, make):
    path.rename("elsewhere")
    make(path)


TAMPERING = {
    "a flipped bit": lambda path: flip_a_bit(path, 0.05),
    "a link out": lambda path: swap_for(
        path, lambda own: own.symlink_to(Path("elsewhere").resolve())
    ),
    "a pipe": lambda path: swap_for(path, os.mkfifo),
    "another person's": lambda path: shutil.copy(max(path.parent.iterdir()), path),
    "a path for a key": lambda path: edit_header(path, lambda h: h.update(parcels="../../x")),
    "a huge grid": lambda path: edit_header(path, lambda h: h["grid"].update(shape=[10**5] * 3)),
    "no grid": lambda path: edit_header(path, lambda h: h["grid"].update(shape=[])),
    "other volumes": lambda path: edit_header(path, lambda h: h["volumes"].pop()),
    "no mask": lambda path: edit_header(path, lambda h: h.update(valid="AAAA")),
    "no numbers": lambda path: rewrite_column(
        path, "series", lambda v: np.full(np.shape(v), np.inf).tolist()
    ),
    "other regions": lambda path: rewrite_column(path, "roi", lambda v: v[::-1]),
    "too few moments": lambda path: rewrite_column(path, "c_9mm", lambda v: [[]] * len(v)),
    "voxels off the grid": lambda _: rewrite_column(
        next(Path("a/parcels").iterdir()), "voxel", lambda v: [k + 10**6 for k in v]
    ),
    "a ragged manifest": lambda _: edit_header(
        "a/run.json", lambda h: h["manifest"]["lines"].pop()
    ),
    "no regions": lambda _: edit_header("a/run.json", lambda h: h.update(regions=[])),
    "endless nesting": lambda _: Path("a/run.json").write_text("[" * 100_000),
}


@pytest.mark.parametrize("kind", TAMPERING)
def test_a_folder_that_was_tampered_with_is_refused_by_name(received, kind):
    TAMPERING[kind](first_summary("a"))
    assert has(voxfc(MERGE, code=2).err, "Error: a/")
    assert not Path("run").exists()


def test_no_path_in_a_received_record_is_followed(received):
    os.mkfifo("trap.csv")  # which would block whoever opened it

    def point_at_the_trap(record):
        record["manifest"]["path"] = record["settings"]["labels"] = "../trap.csv"
        record["sources"]["labels"] |= {"path": "../trap.csv", "file": "../trap.csv"}
        record["manifest"]["columns"]["note"] = ["=cmd()"] * 12

    edit_header("a/run.json", point_at_the_trap)
    voxfc(MERGE)
    voxfc(f"regress run --formula age {QUICK}")
    assert "../trap" not in Path("run/run.json").read_text()
    assert "\t'=cmd()" in Path("run/manifest.tsv").read_text()
    assert status("run", "--verify")["regress"]["done"] == 1


def test_surfaces_with_no_site_column_are_merged(sheets):
    rows = pd.read_csv("manifest.csv")
    for name, part in (("a", rows[:5]), ("b", rows[5:])):
        part.to_csv(f"{name}.csv", index=False)
        line = flat.ON_SHEETS.replace("manifest.csv", f"{name}.csv").replace("run", name)
        voxfc(f"{line} --summaries-only")
    assert has(voxfc("merge a b --out both").err, "rename the column 'run_folder'")
    for run in ("run", "both"):
        voxfc(f"regress {run} {flat.FORMULA} --method noise-matched --overwrite")
    assert same_results("run", "both", 0)


def test_conditions_and_region_series_are_merged(here):
    api.simulate(".", participants=8, sites=2, task=True, volumes=160)
    rows = pd.read_csv("manifest.csv")
    for k, path in enumerate(rows.pop("bold")):
        np.savetxt(f"{k}.1D", api.connectivity(path, "atlas.nii.gz", discard=0).series)
    rows = rows.assign(timeseries=[f"{k}.1D" for k in rows.index], tr=2)
    for name, part in (("one", rows), *rows.groupby("site")):
        api.extract(part, out=name, condition="all")
    api.merge(["site2", "site1"], out="run")
    for run in ("one", "run"):
        voxfc(f"regress {run} --formula condition --repeated condition {QUICK}")
    assert same_results("run", "one", 0)
    assert len(json.loads(Path("run/run.json").read_text())["conditions"]) == 8
