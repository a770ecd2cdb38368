"""Faults of scans and atlases, each met through the commands."""

import gzip
import json
import shutil
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    edit_image,
    edit_manifest,
    has,
    header_of,
    off_lattice,
    replace_in,
    same_results,
    save_image,
    status,
    table,
    voxfc,
)
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Grid

FIRST = "scans/sub-0001_bold.nii.gz"
ONE = f"{EXTRACT} --participant sub-0001"


def reoriented(values, affine, axes):
    image = nib.Nifti1Image(values, affine).as_reoriented(np.array(axes))
    return np.asarray(image.dataobj), image.affine


def edit_header(path, change):
    image = nib.load(path)
    header, values = image.header.copy(), image.get_fdata(dtype="f4")
    change(header)
    nib.save(nib.Nifti1Image(values, None, header), path)


def test_every_way_of_storing_a_scan_gives_the_same_result(cohort, original):
    def path(k):
        return f"scans/sub-{k:04d}_bold.nii.gz"

    edit_image("atlas.nii.gz", lambda v, a: reoriented(v, a, [[0, -1], [1, 1], [2, 1]]))
    edit_image(path(1), lambda v, a: reoriented(v, a, [[2, -1], [0, 1], [1, -1]]))
    edit_image(path(2), lambda v, a: (v.astype("f8"), a))
    edit_image(path(3), lambda v, a: (v[..., None], a))
    image = nib.load(path(4))
    nib.save(
        nib.Nifti1Image(image.get_fdata(), image.affine, image.header.as_byteswapped(">")), path(4)
    )
    assert nib.load(path(4)).get_data_dtype().byteorder == ">"
    image = nib.load(path(5))
    save_image(path(5), image.get_fdata(), image.affine, kind=nib.Nifti2Image)
    nib.save(nib.load(path(6)), path(6)[:-3])
    replace_in("manifest.csv", path(6), path(6)[:-3])
    voxfc(ANALYSE)
    assert same_results("run", original / "run", 1e-6)


@pytest.mark.parametrize("slope", [0.25, -0.25])
def test_int16_with_a_slope_and_intercept_equals_its_scaled_values(cohort, slope):
    source = nib.load(FIRST)
    whole = np.rint(source.get_fdata() * 4).astype("i2")
    save_image(FIRST, whole * slope + 7.0, source.affine)
    voxfc(ANALYSE)
    shutil.move("run", "floats")
    image = nib.Nifti1Image(whole, source.affine)
    image.header.set_slope_inter(slope, 7)
    nib.save(image, FIRST)
    assert nib.load(FIRST).dataobj.slope == slope
    voxfc(ANALYSE)
    assert same_results("run", "floats", 1e-6)


@given(st.integers(0, 2**31), st.permutations(range(3)))
def test_majority_vote_equals_counting_voxel_by_voxel(tmp_path_factory, seed, order):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("vote") / "atlas.nii"
    labels = rng.choice([0, 3, 200, 70_000], (8, 7, 6)).astype("i4")
    affine = nib.affines.from_matvec(
        np.diag(rng.choice([-1.0, 1], 3))[order], rng.uniform(-2, 2, 3)
    )
    save_image(path, labels, affine)
    target = nib.affines.from_matvec(2.0 * np.eye(3), [-4.0] * 3)
    world = nib.affines.apply_affine(affine, np.argwhere(labels >= 0))
    landed = np.rint(nib.affines.apply_affine(np.linalg.inv(target), world)).astype(int)
    inside = ((landed >= 0) & (landed < 5)).all(axis=1)
    votes = pd.Series(labels.ravel()[inside], np.ravel_multi_index(landed[inside].T, (5, 5, 5)))
    winners = votes.groupby(level=0).agg(lambda cast: cast.mode().min())
    parcels = read_atlas(str(path), None).parcels(Grid.of((5, 5, 5), target))
    assert dict(zip(parcels.voxels, parcels.labels, strict=True)) == winners[winners > 0].to_dict()


def test_an_emptied_parcel_is_listed_and_no_name_shifts(cohort, original):
    def add_a_speck(values, affine):
        fine = (2 * values).repeat(3, 0).repeat(3, 1).repeat(3, 2)
        fine[10, 10, 10] = 3
        return fine, affine @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)

    edit_image("atlas.nii.gz", add_a_speck)
    Path("labels.tsv").write_text("8\tD\n0\tBackground\n3\tSpeck\n2\tA\n6\tC\n4\tB\n")
    assert has(voxfc(ANALYSE).err, "1 region empty", "3 (Speck)")
    fits = pd.read_parquet("run/covariance.parquet").query("group == 'site1'")
    assert fits.roi_name.tolist() == ["A", "Speck", "B", "C", "D"]
    assert fits.status.tolist()[1] == "no_coverage"
    found = table().query("roi_a_name == 'C' and roi_b_name == 'D'")
    np.testing.assert_allclose(
        found.estimate, table(run=original / "run").query("roi_a == 3").estimate
    )


def test_large_float_labels_are_matched_by_integer(cohort, original):
    edit_image("atlas.nii.gz", lambda values, affine: (values * 100 * (1 + 1e-7), affine))
    Path("labels.tsv").write_text("".join(f"{k}00.0\tCube_{k}\n" for k in (4, 2, 1, 3)))
    voxfc(ANALYSE)
    assert set(table().roi_b) == {200, 300, 400}
    same = ["roi_a_name", "roi_b_name", "estimate"]
    pd.testing.assert_frame_equal(table()[same], table(run=original / "run")[same])


def test_a_table_for_other_networks_is_warned_of(cohort):
    shutil.copy("atlas.nii.gz", "4Parcels_7Networks.nii.gz")
    shutil.copy("labels.tsv", "4Parcels_17Networks.txt")
    line = ONE.replace("atlas.nii.gz", "4Parcels_7Networks.nii.gz")
    shown = voxfc(line.replace("labels.tsv", "4Parcels_17Networks.txt"))
    assert has(shown.err, "has 7 networks", "is for 17")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v, a: (np.stack([v, v], axis=3), a), "is 4D"),
        (lambda v, a: (v / 5, a), "probabilistic"),
        (lambda v, a: (v * 0, a), "no labelled voxel"),
    ],
)
def test_an_atlas_that_is_no_label_image_is_refused(cohort, change, cause):
    edit_image("atlas.nii.gz", change)
    assert has(voxfc(EXTRACT, code=2).err, "atlas.nii.gz", cause)


def test_an_oversized_region_is_refused_before_any_scan_is_read(here):
    save_image("atlas.nii", np.ones((20, 20, 20), "i2"), np.eye(4))
    save_image("scan.nii", np.ones((20, 20, 20, 30), "i2"), np.eye(4))
    Path("m.csv").write_text("participant_id,bold\n1,scan.nii\n")
    assert has(voxfc("extract m.csv --atlas atlas.nii --out run", code=2).err, "limit of 6,000")


def test_grids_may_differ_across_groups_but_not_within_one(cohort, original):
    for path in pd.read_csv("manifest.csv").query("site == 'site2'").bold:
        edit_image(path, off_lattice)
    voxfc(ANALYSE)
    assert same_results("run", original / "run")
    shown = voxfc("estimate-cov run --group-by none --overwrite", code=2)
    assert has(
        shown.err, "mixes grids", "sub-0001 has 8 × 8 × 8", "sub-0002 has", "from (0.5, 0, 0)"
    )


def test_a_qform_that_disagrees_is_warned_of(cohort):
    edit_header(FIRST, lambda header: header.set_qform(np.diag([-3.0, 3, 3, 1]), 1))
    assert has(voxfc(ONE).err, "sub-0001", "qform and sform disagree")


def test_a_scan_with_no_form_fails(cohort):
    edit_header(FIRST, lambda header: (header.set_qform(None, 0), header.set_sform(None, 0)))
    assert has(voxfc(ONE, code=1).err, FIRST, "neither a qform nor an sform")


@pytest.mark.parametrize(
    ("shift", "code", "text"), [(18, 0, "barely overlaps"), (90, 1, "do not overlap")]
)
def test_poor_overlap_is_named(cohort, shift, code, text):
    edit_image("atlas.nii.gz", lambda v, a: (v, nib.affines.from_matvec(a[:3, :3], [0, 0, shift])))
    assert has(voxfc(ONE, code=code).err, text)


@pytest.mark.parametrize(("space", "code"), [("MNI152NLin2009cAsym", 0), ("T1w", 1)])
def test_another_space_is_named(cohort, space, code):
    shutil.copy("atlas.nii.gz", "tpl-MNI152NLin6Asym_dseg.nii.gz")
    shutil.move(FIRST, f"sub-1_space-{space}_bold.nii.gz")
    replace_in("manifest.csv", FIRST, f"sub-1_space-{space}_bold.nii.gz")
    shown = voxfc(ONE.replace("atlas.nii.gz", "tpl-MNI152NLin6Asym_dseg.nii.gz"), code=code)
    assert has(shown.err, space, "the atlas in MNI152NLin6Asym")


@pytest.mark.parametrize(
    ("manifest", "sidecar", "stored", "units", "tr", "source", "warning"),
    [
        ("2.5", 3, 2000, "sec", 2.5, "manifest", ""),
        ("", 3, 0, "sec", 3, "sidecar", ""),
        ("", None, 2000, "msec", 2, "header", ""),
        ("", None, 2000, "sec", 2, "header", "read as milliseconds"),
        ("", None, 1, "sec", 1, "header", "write by default"),
        ("", None, 0, "sec", None, "unknown", "TR is unknown"),
    ],
)
def test_tr_comes_from_manifest_then_sidecar_then_header(
    cohort, manifest, sidecar, stored, units, tr, source, warning
):
    image = nib.load(FIRST)
    save_image(FIRST, image.get_fdata(), image.affine, stored, units=units)
    edit_manifest(lambda frame: frame.assign(tr=[manifest] + [""] * 23))
    if sidecar:
        Path(FIRST.replace(".nii.gz", ".json")).write_text(json.dumps({"RepetitionTime": sidecar}))
    shown = voxfc(EXTRACT)
    assert (header_of().tr, header_of().tr_source) == (tr, source)
    assert warning in shown.err
    assert ("Warning" in shown.err) == bool(warning)
    assert ("mixes TRs" in voxfc("estimate-cov run --roi 1").err) == (tr not in (2, None))


def test_bad_voxels_are_dropped_and_counted_and_cost_only_their_region(cohort):
    def spoil(values, _):
        values[0, 0, 0, 20], values[0, 0, 1], values[0, 0, 2, 30] = np.nan, 5, np.inf
        values[:2, :3, 4:7] = 0

    edit_image(FIRST, spoil)
    assert has(voxfc(ANALYSE).err, "0 to 21 voxels dropped", "1 participant, in 1 region")
    fits = pd.read_parquet("run/covariance.parquet").query("group == 'site1'")
    assert fits.n_voxels.tolist() == [24, 27, 27, 27]
    assert fits.n_participants.tolist() == [12, 11, 12, 12]
    assert table("left_out").values.tolist() == [["sub-0001", "", 2, "9 of 27 voxels are valid"]]
    assert table().groupby(["roi_a", "roi_b"]).n.first().tolist() == [23, 24, 24, 23, 23, 24]


def test_a_tight_field_of_view_is_not_filled_with_zeros(cohort):
    for path in Path("scans").iterdir():
        edit_image(path, lambda values, affine: (values[:, :, :6], affine))
    assert has(voxfc(ANALYSE).err, "outside the field of view")
    assert pd.read_parquet("run/covariance.parquet").n_voxels.tolist() == [27, 18, 27, 18] * 2


def test_each_faulty_scan_fails_by_name_and_the_rest_finish(cohort):
    paths = [Path(f"scans/sub-{k:04d}_bold.nii.gz") for k in range(1, 10)]
    edit_image(paths[0], lambda values, affine: (values[..., :25], affine))
    edit_image(paths[1], lambda values, affine: (values[..., 0], affine))
    paths[2].write_bytes(paths[2].read_bytes()[:-50])
    paths[3].write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n")
    paths[4].write_text("/annex/objects/MD5E-s9--0.nii.gz\n")
    paths[5].unlink()
    paths[5].symlink_to("gone")
    paths[6].unlink()
    paths[7].write_bytes(b"")
    paths[8].write_bytes(gzip.compress(b"not an image" * 100))
    causes = ["too short", "3D image", "cut off", "Git LFS", "git-annex", "dangling link"]
    causes += ["does not exist", "is empty", "not a NIfTI"]
    checked = voxfc("check manifest.csv --window 20", code=2).out
    for text in (checked, voxfc(f"{EXTRACT} --window 20", code=1).err):
        for path, cause in zip(paths, causes, strict=True):
            assert any(path.name in line and cause in line for line in text.splitlines()), cause
    assert (status()["extract"]["done"], status()["extract"]["failed"]) == (15, 9)


def test_a_scan_is_streamed_and_damage_beyond_the_volumes_wanted_is_found(here):
    values = np.zeros((64, 64, 64, 100), "f4")
    values[1, 2, 3] = np.arange(100)
    save_image("big.nii.gz", values, np.eye(4))
    voxel = np.array([np.ravel_multi_index((1, 2, 3), (64, 64, 64))])
    tracemalloc.start()
    found = open_image(Path("big.nii.gz")).read_voxels(voxel, np.arange(10, 90))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.ravel().tolist() == list(range(10, 90))
    assert peak < values.nbytes / 20
    content = bytearray(Path("big.nii.gz").read_bytes())
    content[-8] ^= 1  # the checksum, which alone shows a flipped bit in stored values
    Path("big.nii.gz").write_bytes(content)
    with pytest.raises(VoxfcError, match="damaged"):
        open_image(Path("big.nii.gz")).read_voxels(voxel, np.arange(10, 20))


def test_a_window_is_a_stretch_after_the_discarded_volumes_that_follows_the_seed(cohort):
    def starts(*flags):
        voxfc(f"{EXTRACT} --window 20 --overwrite", *flags)
        windows = [header_of(f"sub-{k:04d}").volumes for k in range(1, 25)]
        assert all(w == list(range(w[0], w[0] + 20)) and 10 <= w[0] <= 30 for w in windows)
        return [w[0] for w in windows]

    first = starts()
    assert len(set(first)) > 5
    assert starts("--seed", 1) != first
    assert starts() == first
