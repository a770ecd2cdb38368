"""CIFTI, GIFTI and meshes as people have them, and each way in which they fail to fit."""

import gzip
import json
import os
import shutil
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nibabel import cifti2

from tests import sheets as flat
from tests.helpers import edit_header, has, header_of, mend, replace_in, status, voxfc
from tests.sheets import MESHES, SIZE
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.atlases.surface_atlas import read_surface_labels
from voxfc_cli.inputs.images.cifti import Cifti
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.spaces import Placed

LEFT, RIGHT = (f"sub-0_hemi-{side}_bold.func.gii" for side in "LR")
SERIES = np.random.default_rng(0).integers(1, 999, (20, 2 * SIZE)).astype("f4")
ATLAS = f"hemi-L.label.gii {MESHES}"


def whole(path):
    image = open_image(Path(path))
    values = image.read_voxels(np.arange(image.grid.shape[0]), np.arange(image.volumes))
    return values * image.scaling[0] + image.scaling[1]


def edit_nifti2(path, **fields):
    with open(path, "r+b") as file:
        header = nib.Nifti2Header(file.read(540))
        for name, value in fields.items():
            header[name] = value
        file.seek(0)
        file.write(header.binaryblock)


def save_with_intercept(path, values, along):
    """One map that lists only the vertices that are not 0, and stores each 1 too low."""
    models, rows = flat.cortex_models(kept=[np.flatnonzero(half) for half in np.split(values, 2)])
    flat.save_cifti(path, values[None, rows] - 1, along, models)
    edit_nifti2(path, scl_slope=1, scl_inter=1)


def save_subcortex(step, exponent):
    """A scan and an atlas of 2 × 2 × 2 voxels, the first of which is 5 steps from the origin."""
    affine = nib.affines.from_matvec(step * np.eye(3), [5 * step] * 3)
    voxels = np.argwhere(np.ones((2, 2, 2)))
    models = cifti2.BrainModelAxis("brain_stem", voxels, None, affine, (3, 3, 3))
    flat.save_dtseries("a.dtseries.nii", SERIES[:, :8], models)
    flat.save_dlabel("a.dlabel.nii", np.ones(8), models)
    flat.write_manifest(["a.dtseries.nii"])
    for path in map(Path, ("a.dtseries.nii", "a.dlabel.nii")):
        stated = b'MeterExponent="%+d"' % exponent
        path.write_bytes(path.read_bytes().replace(b'MeterExponent="-3"', stated))


def refusal(scan=LEFT, atlas=ATLAS, **cells):
    """What `extract` says, which `check` must say too."""
    flat.write_manifest([scan], "one.csv", **cells)
    done = voxfc(f"extract one.csv --atlas {atlas} --out new", code=None)
    assert done.code
    cause = done.err.split("Error: ")[-1].split("sub-0: ")[-1].splitlines()[0]
    assert has(voxfc(f"check one.csv --atlas {atlas}", code=2).out, cause)
    return cause


def test_the_real_91k_scan_and_the_real_dlabel_join_by_vertex(data):
    folder = data / "surface"
    path = next(folder.glob("*.dlabel.nii"))
    atlas, theirs = read_surface_labels(path), nib.load(folder / "one_volume_91k.dtseries.nii")
    assert (len(atlas.names), atlas.names[101]) == (200, "7Networks_RH_Vis_1")
    labels = np.fromfile(path, "<f4")[-64984:]  # the left's vertices in order, then the right's
    models, values = theirs.header.get_axis(1), theirs.get_fdata()[0]
    cortex = models.surface_mask
    places = models.vertex[cortex] + 32492 * np.char.endswith(models.name[cortex], "RIGHT")
    scan = open_image(folder / "one_volume_91k.dtseries.nii").on(Placed(path, atlas.surface, 0))
    for label in range(1, 201):
        ours = scan.read_voxels(np.flatnonzero(atlas.labels == label), np.array([0]))[0]
        expected = values[cortex][labels[places] == label]
        np.testing.assert_allclose(ours[ours != 0] * scan.scaling[0] + scan.scaling[1], expected)
    assert np.isin(np.flatnonzero(atlas.labels), places).mean() > 0.995
    assert (labels[:59412] != labels[places]).mean() > 0.5  # joining by position would be wrong


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.integers(0, 999), st.sampled_from(["f4", "f8", "i2"]), st.booleans())
def test_any_rows_of_a_cifti_file_land_on_their_vertices(here, seed, dtype, zipped):
    rng = np.random.default_rng(seed)
    kept = [rng.permutation(SIZE)[: rng.integers(1, SIZE)] for _ in "LR"]
    models, rows = flat.cortex_models(kept=kept, order=rng.permutation(2))
    flat.save_dtseries(path := Path("a.dtseries.nii"), SERIES[:, rows], models, dtype=dtype)
    if zipped:
        Path("a.dtseries.nii.gz").write_bytes(gzip.compress(path.read_bytes()))
    expected = SERIES * np.isin(np.arange(2 * SIZE), rows)
    np.testing.assert_array_equal(whole(f"{path}.gz" if zipped else path), expected)


def test_a_cifti_file_with_no_intent_or_pixdim_and_a_slope_is_read(here):
    flat.save_dtseries("a.nii", SERIES, flat.cortex_models()[0], tr=0.72, dtype="i2")
    edit_nifti2("a.nii", pixdim=0, intent_code=0, scl_slope=2, scl_inter=1)
    np.testing.assert_array_equal(whole("a.nii"), 2 * SERIES + 1)
    assert open_image(Path("a.nii")).tr == 0.72


@pytest.mark.parametrize("form", ["ascii", "one array", "by columns", "gzipped", "lh", "HCP"])
def test_each_form_of_gifti_gives_the_same_series(here, form):
    names = {"lh": "{}h.rest.func.gii", "HCP": "rest_LR.{}.func.gii", "gzipped": "hemi-{}.gii.gz"}
    paths = [
        names.get(form, "hemi-{}.func.gii").format(h) for h in ("lr" if form == "lh" else "LR")
    ]
    for path, half in zip(paths, np.hsplit(SERIES, 2), strict=True):
        options = {"meta": {"TimeStep": "2000"}, "encoding": {"ascii": "ASCII"}.get(form, "B64GZ")}
        options["ordering"] = "F" if form == "by columns" else "C"
        arrays = [half.T] if form in ("one array", "by columns") else half
        nib.save(
            nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(a, **options) for a in arrays]), path
        )
    np.testing.assert_array_equal(whole(paths[0]), SERIES)
    assert open_image(Path(paths[0])).tr == 2
    open_image(Path(paths[0])).require_whole()


@pytest.mark.parametrize("name", ["hemi-L.func.gii", "a.dtseries.nii"])
def test_a_file_is_never_in_memory_whole(here, name):
    series = np.ones((200, 60_000), dtype="f4")
    if name.endswith(".gii"):
        flat.save_gifti_pair(name, series)
    else:
        flat.save_dtseries(name, series, flat.cortex_models(30_000)[0])
    tracemalloc.start()
    found = open_image(Path(name)).read_voxels(np.arange(29_000, 31_000), np.arange(200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.all()
    assert peak < 0.45 * series.nbytes


def test_the_tr_is_the_sidecars_under_fmripreps_names(sheets):
    flat.save_dtseries("sub-0_bold.dtseries.nii", SERIES, flat.cortex_models()[0], tr=1)
    Path("sub-0_bold.dtseries.json").write_text(json.dumps({"grayordinates": "91k"}))
    for scan, sidecar in (("sub-0_bold.dtseries.nii", "sub-0_bold"), (LEFT, "sub-0_hemi-L_bold")):
        Path(f"{sidecar}.json").write_text(json.dumps({"RepetitionTime": 0.8}))
        flat.write_manifest([scan], tr="")
        voxfc(flat.ON_SHEETS)
        assert (header_of("sub-0").tr, header_of("sub-0").tr_source) == (0.8, "sidecar")


def test_faults_of_a_gifti_pair(sheets):
    assert has(refusal(RIGHT), "right hemisphere", LEFT)
    assert has(refusal("hemi-L.surf.gii"), "is a mesh")
    assert has(refusal("hemi-L.label.gii"), "is an atlas")
    shutil.copy(LEFT, "scan.func.gii")
    assert has(refusal("scan.func.gii"), "one hemisphere", "hemi-R")
    os.remove(RIGHT)
    assert has(refusal(), RIGHT, "lacks its right hemisphere")
    shutil.copy(LEFT, RIGHT)
    assert has(refusal(), RIGHT, "header says that it is the left")
    flat.save_gifti_pair("short_hemi-L.func.gii", SERIES)
    shutil.copy("short_hemi-R.func.gii", RIGHT)
    assert has(refusal(), "has 50 volumes", "has 20")
    flat.save_gifti_pair(LEFT, SERIES)
    replace_in(LEFT, "GZipBase64Binary", "ExternalFileBinary")
    assert has(refusal(), "another file", "wb_command")
    for text in ("<html>Sign in</html>", '<?xml version="1.0" encoding="UTF28"?><GIFTI/>'):
        Path(LEFT).write_text(text)
        assert has(refusal(), LEFT, "no GIFTI file")


@pytest.mark.parametrize("name", [RIGHT, "a.dtseries.nii"])
@pytest.mark.parametrize("share", [0.02, 0.1, 0.7])
def test_a_cut_off_file_fails_by_name(sheets, name, share):
    flat.save_dtseries("a.dtseries.nii", SERIES, flat.cortex_models()[0])
    os.truncate(name, int(share * os.path.getsize(name)))
    flat.write_manifest([name.replace("hemi-R", "hemi-L")], "one.csv")
    assert has(voxfc(f"extract one.csv --atlas {ATLAS} --out new", code=1).err, name, "again")
    assert has(voxfc(f"check one.csv --atlas {ATLAS}", code=2).out, name, "again")


def test_faults_of_a_cifti_scan(sheets):
    models = flat.cortex_models()[0]
    parcels = cifti2.ParcelsAxis.from_brain_models([("a", models[:9]), ("b", models[9:])])
    flat.save_dtseries("a.ptseries.nii", SERIES[:, :2], parcels)
    assert has(refusal("a.ptseries.nii"), "parcellated already", ".dtseries.nii")
    assert has(refusal(atlas="a.ptseries.nii"), "parcellated already", ".dlabel.nii")
    flat.save_dtseries("half.dtseries.nii", SERIES[:, :SIZE], models[:SIZE])
    assert has(refusal("half.dtseries.nii"), "lacks the right hemisphere")
    flat.save_dtseries("one.dtseries.nii", SERIES[:1], models)
    assert has(refusal("one.dtseries.nii"), "not a time series")
    twice = flat.cortex_models(kept=[np.array([1, 1]), np.array([2])])[0]
    flat.save_dtseries("twice.dtseries.nii", SERIES[:, :3], twice)
    assert has(refusal("twice.dtseries.nii"), "two rows for one vertex")
    flat.save_dtseries("a.dtseries.nii", SERIES, models)
    assert has(refusal(atlas="a.dtseries.nii"), "20 maps")


def test_a_volume_and_a_surface_do_not_mix(sheets):
    flat.save_slice("scan.nii", SERIES)
    flat.save_slice("atlas.nii", flat.all_labels())
    for atlas in ("atlas.nii", "schaefer200"):
        assert has(refusal(atlas=atlas), "GIFTI", "is a volume atlas", ".dlabel.nii")
    assert has(refusal(atlas=f"atlas.nii {MESHES}"), "is a volume atlas", "--surface")
    assert has(refusal("scan.nii"), "is a surface atlas", "label image")
    assert has(refusal(mask="atlas.nii"), "cannot mask the surface scan")


def test_other_densities_are_named(sheets, data):
    folder = data / "surface"
    dlabel, annot = next(folder.glob("*.dlabel.nii")), folder / "lh.schaefer-200.annot"
    rest, dense = next(folder.glob("sub-01*hemi-L*")), folder / "one_volume_91k.dtseries.nii"
    assert has(refusal(rest, dlabel), "10,242 vertices (fsaverage5)", "32,492 vertices (fsLR 32k)")
    assert has(refusal(dense, annot), "32,492", "10,242", "atlas of their density")
    pial = folder / "fsaverage5_hemi-L_pial.surf.gii"
    assert has(refusal(dense, f"{dlabel} --surface {pial}"), pial.name, "10,242", "32,492")
    flat.save_dtseries("a.dtseries.nii", np.ones((20, 64984)), flat.cortex_models(32492)[0])
    assert has(refusal("a.dtseries.nii", dlabel), "`voxfc fetch --surface fsLR`", "give --surface")
    flat.save_gifti_pair(own := "hemi-L_space-fsnative_bold.func.gii", SERIES)
    assert has(refusal(own, annot), "own mesh")


def test_voxels_of_another_size_are_refused(sheets):
    cortex, voxels = flat.cortex_models()[0], np.argwhere(np.ones((2, 2, 2)))
    fine, coarse = (
        cifti2.BrainModelAxis("brain_stem", voxels, None, np.diag([mm, mm, mm, 1]), (3, 3, 3))
        for mm in (1.6, 2)
    )
    flat.save_dtseries("a.dtseries.nii", np.c_[SERIES, SERIES[:, :8]], cortex + fine)
    flat.save_dlabel("a.dlabel.nii", np.r_[0 * flat.all_labels(), [1] * 8], cortex + coarse)
    assert has(refusal("a.dtseries.nii", "a.dlabel.nii"), "1.6 × 1.6 × 1.6 mm", "2 × 2 × 2 mm")


def test_meshes_are_taken_in_any_order_or_format(sheets):
    def mesh(*names):
        return read_atlas("hemi-L.label.gii", None, list(map(Path, names))).surface.mesh

    for side in (0, 1):
        nib.freesurfer.write_geometry(f"{'lr'[side]}h.pial", *flat.sheet(side))
        flat.save_mesh(f"bare{side}.gii", *flat.sheet(side))
        flat.save_mesh(f"stated{side}.gii", *flat.sheet(side), side)
    others = ["rh.pial"], ["bare0.gii", "bare1.gii"], ["stated1.gii", "bare0.gii"]
    assert {mesh(*names) for names in others} == {mesh("hemi-R.surf.gii", "hemi-L.surf.gii")}
    for names, cause in (
        (["bare0.gii"], "no mesh of the right one"),
        (["lh.pial", "hemi-L.surf.gii"], "same hemisphere"),
        (["lh.pial"] * 3, "3 times"),
        (["manifest.csv"], "no usable mesh"),
        ([LEFT], "points and triangles"),
        ([], "Give --surface"),
    ):
        with pytest.raises(VoxfcError, match=cause):
            mesh(*names)


def test_a_mesh_that_is_not_the_cortexs_is_called_so(sheets):
    points, triangles = flat.sheet()
    shutil.copy("hemi-L.surf.gii", "hemi-L_inflated.surf.gii")
    line = flat.ON_SHEETS.replace("hemi-L.surf.gii", "hemi-L_inflated.surf.gii")
    assert has(voxfc(line).err, "inflated, spherical or flat")
    points[1] = points[0]
    flat.save_mesh("hemi-L.surf.gii", points, triangles)
    assert has(refusal(), "region 1 lie at one point")


def extract_as_before(atlas):
    """Extract as the releases did that gave a CIFTI file's intercept to every vertex."""
    shutil.rmtree("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cifti, "has_places", lambda _, places: places >= 0)
        voxfc(f"extract manifest.csv --atlas {atlas} {MESHES} --discard 0 --out run")
    for path in Path("run/scans").glob("*.parquet"):
        edit_header(path, lambda header: header.update(revision=1))


def test_an_intercept_gives_no_label_to_the_vertices_that_an_atlas_does_not_list(sheets):
    names = cifti2.LabelAxis(["atlas"], [{k: (f"r{k}", (0, 0, 0, 1)) for k in range(1, 5)}])
    save_with_intercept("a.dlabel.nii", flat.all_labels(), names)
    found = read_surface_labels(Path("a.dlabel.nii"))
    np.testing.assert_array_equal(found.labels, flat.all_labels())

    flat.write_manifest([LEFT])
    extract_as_before("a.dlabel.nii")
    size = np.count_nonzero(flat.all_labels() == 1)
    assert header_of("sub-0").atlas_voxels[1] == size + 2 * flat.HIGH  # with both medial walls
    assert has(str(status()["extract"]), "stale", "misread the scl_inter")
    mend("extract")
    assert header_of("sub-0").atlas_voxels[1] == size
    assert status()["extract"]["done"] == 1


def test_an_intercept_puts_no_vertex_in_a_mask_that_does_not_list_it(sheets):
    inside = np.arange(2 * SIZE) % SIZE >= 4
    save_with_intercept("mask.dscalar.nii", inside.astype(float), cifti2.ScalarAxis(["mask"]))
    flat.save_dlabel("a.dlabel.nii", flat.all_labels(), flat.cortex_models()[0])
    flat.write_manifest([LEFT, LEFT.replace("0", "1")], mask=["mask.dscalar.nii", ""])
    extract_as_before("a.dlabel.nii")
    assert header_of("sub-0").n_dropped_voxels == 0
    assert has(mend("extract").err, "1 scan extracted, 1 up to date")
    assert header_of("sub-0").n_dropped_voxels == 8


@pytest.mark.parametrize(("step", "exponent"), [(2, -3), (0.002, 0), (0.2, -2), (2000, -6), (2, 0)])
def test_the_subcortex_is_in_mm_whatever_its_unit(here, step, exponent):
    save_subcortex(step, exponent)
    shown = voxfc("extract manifest.csv --atlas a.dlabel.nii --discard 0 --out run").err
    is_impossible = (step, exponent) == (2, 0)
    assert ("so mm are assumed" in shown) == is_impossible
    record = json.loads(Path("run/run.json").read_text())
    assert record["regions"][0]["centre_mm"] == [11, 11, 11]
    assert record["surface"].get("is_rescaled", False) == (step != 2)


def test_metres_that_are_called_mm_are_refused(here):
    save_subcortex(0.002, -3)
    with pytest.raises(VoxfcError, match=r"0\.002 mm, which no scan has.*MeterExponent"):
        open_image(Path("a.dtseries.nii"))
