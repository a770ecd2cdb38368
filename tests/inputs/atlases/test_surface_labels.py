"""Surface atlases in their tools' own habits, and the standard meshes."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests import sheets as flat
from tests.helpers import has
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.atlases.surface_atlas import read_surface_labels
from voxfc_cli.inputs.atlases.templates import TEMPLATES, find_files

pytestmark = pytest.mark.usefixtures("here")


def from_annots(labels, names):
    for side in "lr":
        flat.save_annot(f"{side}h.a.annot", np.array(labels), names)
    return read_surface_labels(Path("lh.a.annot"))


def test_the_right_follows_the_left_and_shared_names_are_told_apart():
    found = from_annots([0, 1, 3, -1], ["unknown", "bankssts", "corpuscallosum", "cuneus"])
    assert found.labels.tolist() == [0, 1, 3, 0, 0, 4, 6, 0]
    assert found.names == {1: "L_bankssts", 3: "L_cuneus", 4: "R_bankssts", 6: "R_cuneus"}
    assert has(found.warnings[0], "corpuscallosum")


def test_a_first_entry_that_is_a_region_is_kept():
    found = from_annots([0, 1, -1], ["V1", "V2"])
    assert found.labels.tolist() == [1, 2, 0, 3, 4, 0]
    assert found.names[1] == "L_V1"
    assert has(found.warnings[0], "count from 1")


def test_a_medial_wall_is_no_region_under_any_key():
    found = from_annots([1, 2, 3], ["Unknown", "a", "Medial_wall", "b"])
    assert found.labels.tolist() == [1, 0, 3, 4, 0, 6]
    assert has(found.warnings[0], "Medial_wall")


def test_a_colour_that_the_table_lacks_joins_no_region():
    from_annots([1, 1, 2], ["unknown", "a", "b"])
    content = bytearray(Path("lh.a.annot").read_bytes())
    content[10] -= 1
    Path("lh.a.annot").write_bytes(content)
    found = read_surface_labels(Path("lh.a.annot"))
    assert found.labels[:3].tolist() == [0, 1, 2]
    assert has(found.warnings[0], "no region's")


def test_two_regions_of_one_colour_are_refused():
    for side in "lr":
        colours = np.array([[1, 1, 1, 0], [9, 9, 9, 0], [9, 9, 9, 0]])
        nib.freesurfer.write_annot(f"{side}h.a.annot", np.array([1, 2]), colours, list("-ab"))
    with pytest.raises(VoxfcError, match="'a' and 'b' one colour"):
        read_surface_labels(Path("lh.a.annot"))


@pytest.mark.parametrize(("left", "right"), [([1, 2], [3, 4]), ([3, 4], [1, 2])])
def test_hemispheres_that_were_split_from_one_table_keep_its_labels(left, right):
    names = {0: "???", **{k: f"area{k}" for k in range(1, 5)}}
    flat.save_label_gii("a.L.label.gii", np.array(left), names)
    flat.save_label_gii("a.R.label.gii", np.array(right), names)
    found = read_surface_labels(Path("a.L.label.gii"))
    assert (found.labels.tolist(), found.warnings) == (left + right, [])
    assert found.names[3] == "area3"


def test_faulty_pairs_are_refused():
    from_annots([1, 2], ["unknown", "a", "b"])
    Path("rh.a.annot").write_bytes(Path("rh.a.annot").read_bytes()[:30])
    with pytest.raises(VoxfcError, match=r"rh\.a\.annot is cut off"):
        read_atlas("lh.a.annot", None)
    with pytest.raises(VoxfcError, match=r"Give the left one alone, lh\.a\.annot"):
        read_atlas("rh.a.annot", None)
    Path("rh.a.annot").unlink()
    with pytest.raises(VoxfcError, match="lacks its right hemisphere"):
        read_atlas("lh.a.annot", None)


def test_a_label_table_renames_and_a_subcortical_atlas_needs_no_mesh():
    voxels = np.argwhere(np.ones((2, 1, 1)))
    inner = nib.cifti2.BrainModelAxis("brain_stem", voxels, None, np.diag([2, 2, 2, 1]), (3, 3, 3))
    flat.save_dlabel("a.dlabel.nii", np.r_[[0] * 132, 5, 7], flat.cortex_models()[0] + inner)
    Path("names.tsv").write_text("index\tname\n7\tpons\n5\tmidbrain\n")
    atlas = read_atlas("a.dlabel.nii", Path("names.tsv"))
    assert atlas.names == {5: "midbrain", 7: "pons"}
    assert atlas.centres() == {5: [0, 0, 0], 7: [2, 0, 0]}


def test_the_default_mesh_is_nilearns_midthickness_unless_the_atlas_is_not_for_it(data):
    from nilearn.datasets import load_fsaverage

    layers = [load_fsaverage()[k].parts["right"].coordinates for k in ("pial", "white_matter")]
    atlas = read_atlas(str(data / "surface" / "lh.schaefer-200.annot"), None)
    np.testing.assert_allclose(atlas.mesh.points[10242:], np.mean(layers, axis=0), atol=1e-5)
    order = np.random.default_rng(0).permutation(10242)
    for side in "lr":
        source = data / "surface" / f"{side}h.schaefer-200.annot"
        shutil.copy(source, f"{side}h.onavg.annot")
        labels, colours, names = nib.freesurfer.read_annot(source)
        nib.freesurfer.write_annot(f"{side}h.other.annot", labels[order], colours[:, :4], names)
    with pytest.raises(VoxfcError, match="no mesh for it here"):
        read_atlas("lh.onavg.annot", None)
    with pytest.raises(VoxfcError, match="fall to pieces on fsaverage5"):
        read_atlas("lh.other.annot", None)


@pytest.mark.parametrize("cache", ["elsewhere", ".cache"])
def test_templateflows_meshes_are_found_in_its_present_and_its_older_cache(
    here, monkeypatch, cache
):
    monkeypatch.delenv("TEMPLATEFLOW_HOME")
    monkeypatch.setenv("HOME", str(here))
    monkeypatch.setenv("XDG_CACHE_HOME", str(here / "elsewhere"))
    path = here / cache / "templateflow" / TEMPLATES["fsLR"].files(0)[0]
    flat.save_mesh(path, *flat.sheet())
    assert find_files(TEMPLATES["fsLR"], 0) == [path]
