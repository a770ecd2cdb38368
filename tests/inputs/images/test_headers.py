"""Where an image lies: its header's forms, the space in its name, and its field of view."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    REGRESS,
    edit_image,
    edit_manifest,
    has,
    header_of,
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
from voxfc_cli.inputs.images.sidecars import repetition_time
from voxfc_cli.inputs.images.spaces import Placed, check_space

AFFINE = np.array([[-3.0, 0, 0, 9], [0, 3, 0, -6], [0, 0, 3, -3], [0, 0, 0, 1]])
LABELS = np.repeat([1, 2], 18).reshape(4, 3, 3).astype("i2")


def test_pairs_give_the_same_result_by_either_name(cohort, original):
    def as_pairs(frame):
        for k, path in enumerate(frame.bold):
            image, ending = nib.load(path), [".hdr", ".img", ".img.gz"][k % 3]
            kind = nib.Nifti2Pair if k % 2 else nib.Nifti1Pair
            save_image(f"{k}{ending}", np.asarray(image.dataobj), image.affine, kind=kind)
            frame.loc[k, "bold"] = f"{k}{ending}"

    edit_manifest(as_pairs)
    atlas = nib.load("atlas.nii.gz")
    save_image("atlas.hdr", np.asarray(atlas.dataobj), atlas.affine, kind=nib.Nifti1Pair)
    replace_in("config.toml", "atlas.nii.gz", "atlas.hdr")
    voxfc(ANALYSE)
    assert same_results("run", original / "run")
    for changed, count in (("0.img", 1), ("atlas.img", 24)):
        Path(changed).write_bytes(Path(changed).read_bytes()[::-1])
        assert status()["extract"]["stale"] == count


def unoriented(kind):
    image = kind(LABELS, None)
    image.header.set_zooms((3, 3, 3))
    return image


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.AnalyzeImage, nib.MGHImage])
def test_an_atlas_with_no_orientation_is_refused(here, kind):
    path = Path("atlas.mgh" if kind is nib.MGHImage else "atlas.img")
    nib.save(unoriented(kind), path)
    if kind is nib.MGHImage:
        path.write_bytes(path.read_bytes()[:28] + b"\0\0" + path.read_bytes()[30:])
    with pytest.raises(VoxfcError, match="orientation"):
        read_atlas(str(path), None)


def test_spms_mat_file_orients_an_analyze_atlas(here):
    save_image("atlas.nii", LABELS, AFFINE)
    nib.save(nib.Spm2AnalyzeImage(LABELS, AFFINE), "atlas.img")
    nib.save(nib.MGHImage(LABELS, AFFINE), "atlas.mgz")
    found = [read_atlas(f"atlas.{ending}", None).centres() for ending in ("nii", "img", "mgz")]
    assert found == [{1: [7.5, -3, 0], 2: [1.5, -3, 0]}] * 3
    savemat("atlas.mat", {"M": AFFINE})
    with pytest.raises(VoxfcError, match="orientation"):
        read_atlas("atlas.img", None)


@pytest.mark.parametrize(
    "fault", [{"quatern_b": 0.8, "quatern_c": 0.8}, {"pixdim": [0, -3, 3, 3, 2, 0, 0, 0]}]
)
def test_a_sound_sform_needs_no_sound_qform(here, fault):
    header = nib.Nifti1Image(LABELS, AFFINE).header
    for key, value in ({"qform_code": 1, "vox_offset": 352} | fault).items():
        header[key] = value
    Path("a.nii").write_bytes(header.binaryblock + bytes(4) + LABELS.tobytes())
    np.testing.assert_array_equal(open_image(Path("a.nii")).affine, AFFINE)


def placed(name, code=2, affine=AFFINE):
    return Placed(Path(name), Grid.of((4, 3, 3), affine), code)


@pytest.mark.parametrize(
    ("scan", "atlas"),
    [
        ("sub-1_task-a_space-T1w_desc-preproc_bold.nii", "atlas.nii"),
        ("sub-1_task-a_desc-preproc_bold.nii", "Schaefer_FSLMNI152_1mm.nii"),
        ("sub-1_task-a_space-T1w_bold.nii", "sub-2_space-T1w_dseg.nii"),
    ],
)
def test_a_scan_in_its_own_space_meets_no_shared_atlas(scan, atlas):
    with pytest.raises(VoxfcError, match="own space"):
        check_space(placed(scan), placed(atlas))


@pytest.mark.parametrize(
    ("scan", "atlas", "said"),
    [
        ("sub-1_task-a_desc-preproc_bold.nii", "atlas.nii", "no space-"),
        ("a_space-MNIInfant_cohort-1_bold.nii", "tpl-MNIInfant_cohort-02_dseg.nii", "MNIInfant+2"),
        ("a_space-MNIPediatricAsym_cohort-1_bold.nii", "atlas.nii", "adult"),
        ("a_space-MNIInfant+2_bold.nii", "tpl-MNIInfant_cohort-02_dseg.nii", None),
        ("sub-1_space-T1w_bold.nii", "sub-1_space-T1w_dseg.nii", None),
        ("a_space-MNI152NLin6Asym_bold.nii", "atlas.nii", None),
        ("NYU_1_func_preproc.nii.gz", "Schaefer_FSLMNI152_1mm.nii", None),
    ],
)
def test_a_doubt_about_the_space_is_said(scan, atlas, said):
    warnings = check_space(placed(scan), placed(atlas))
    assert has(warnings[0], said) if said else not warnings


def test_a_tilted_grid_is_a_sign_of_a_scans_own_space():
    tilted = nib.affines.from_matvec(nib.eulerangles.euler2mat(x=0.2)) @ AFFINE
    assert has(check_space(placed("rest.nii", 1, tilted), placed("atlas.nii"))[0], "tilted")


def test_a_sidecar_is_inherited_and_the_nearest_wins(here):
    scan = Path("sub-1/func/sub-1_task-rest_bold.nii")
    save_image(scan, np.ones((2, 2, 2, 3)), AFFINE, tr=1)
    Path("task-other_bold.json").write_text('{"RepetitionTime": 9}')
    scan.with_suffix(".json").write_text('{"TaskName": "rest"}')
    for name, tr in (("task-rest_bold.json", 2.5), ("sub-1/sub-1_task-rest_bold.json", 0.8)):
        Path(name).write_text(json.dumps({"RepetitionTime": tr}))
        assert repetition_time(open_image(scan), None) == (tr, "sidecar", [])


def pad(values, affine):
    moved = affine @ nib.affines.from_matvec(np.eye(3), [-2, 0, -1])
    return np.pad(values, [(2, 0), (0, 3), (1, 1), (0, 0)]), moved


def test_fields_of_view_on_one_lattice_give_the_same_result(cohort, original):
    for path in pd.read_csv("manifest.csv").bold[::3]:
        edit_image(path, pad)
    voxfc("check config.toml")
    voxfc(ANALYSE)
    assert same_results("run", original / "run")


def test_a_field_of_view_that_cuts_regions_equals_a_mask_that_does(cohort):
    paths = pd.read_csv("manifest.csv").bold
    shutil.copytree("scans", "whole")
    for out, cut in (
        ("cropped", lambda x, n: x[n:]),
        ("masked", lambda x, n: x * (np.arange(len(x)) >= n)[:, None, None, None]),
    ):
        shutil.copytree("whole", "scans", dirs_exist_ok=True)
        for path, n in ((paths[0], 1), (paths[1], 2)):
            shift = nib.affines.from_matvec(np.eye(3), [n * (out == "cropped"), 0, 0])
            edit_image(
                path, lambda x, affine, cut=cut, n=n, shift=shift: (cut(x, n), affine @ shift)
            )
        voxfc(EXTRACT.replace("--out run", f"--out {out}"))
        voxfc("estimate-cov", out)
        voxfc(REGRESS.replace("regress run", f"regress {out}"))
    assert len(table("left_out", "cropped")) > 0
    assert same_results("cropped", "masked", 1e-7)


def test_one_persons_two_lattices_are_not_sent_to_group_by_participant(cohort):
    edit_manifest(lambda f: f.assign(participant_id=f.site + "x", run=f.participant_id))
    edit_image(
        "scans/" + sorted(p.name for p in Path("scans").iterdir())[0],
        lambda x, a: (x, a @ np.diag([1.1, 1, 1, 1])),
    )
    shown = voxfc("check manifest.csv --group-by participant").out
    assert has(shown, "mixes grids", "--leave-out")
    assert "--group-by participant" not in shown


@pytest.mark.parametrize("is_cropped", [False, True])
def test_a_person_with_no_data_in_the_chosen_regions_is_left_out_and_listed(cohort, is_cropped):
    labels = nib.load("atlas.nii.gz").get_fdata()
    chosen = np.isin(labels, [1, 2])
    axis = next(k for k in range(3) if np.nonzero(chosen)[k].max() < np.nonzero(labels)[k].max())

    def without(x, affine):
        if not is_cropped:
            return x * ~chosen[..., None], affine
        shift = nib.affines.from_matvec(np.eye(3), 3 * np.eye(3)[axis])
        return np.delete(x, [0, 1, 2], axis), affine @ shift

    edit_image(pd.read_csv("manifest.csv").bold[0], without)
    voxfc("check manifest.csv --atlas atlas.nii.gz --roi 1 --roi 2")
    assert has(voxfc(f"{EXTRACT} --roi 1 --roi 2").err, "sub-0001: none of the --roi regions")
    assert header_of().regions == {}
    voxfc("estimate-cov run")
    voxfc(REGRESS)
    voxfc("report run")
    assert set(table().n) == {23}
    assert table("left_out")[["participant_id", "roi"]].values.tolist() == [
        ["sub-0001", k] for k in (1, 2)
    ]
    assert status("run", "--verify")["extract"]["done"] == 24
