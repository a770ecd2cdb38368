"""Several atlases joined, and spheres round a table's coordinates."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import cifti2
from nilearn.maskers import NiftiSpheresMasker

from tests import sheets as flat
from tests.helpers import QUICK, has, replace_in, same_results, save_image, status, table, voxfc
from voxfc_cli import api
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.images.grids import Grid

AFFINE = np.diag([3.0, 3, 3, 1])
JOINED = "--atlas a.nii --atlas b.nii --labels a.tsv --labels b.tsv"
REGRESS = f"--formula diagnosis --method noise-matched --method roi-mean --min-distance 3 {QUICK}"


@pytest.fixture
def halves(cohort):
    """The cohort's atlas as two: regions 1 and 2, and on a finer grid 3 and 4 under 1 and 2."""
    labels = np.asarray(nib.load("atlas.nii.gz").dataobj).astype("i2")
    save_image("a.nii", np.where(labels <= 2, labels, 0), AFFINE)
    fine = np.kron(np.maximum(labels - 2, 0), np.ones((3, 3, 3), "i2"))
    save_image("b.nii", fine, nib.affines.from_matvec(np.eye(3), [-1, -1, -1]))
    Path("a.tsv").write_text("1\tLH_Vis_1\n2\tLH_Vis_2\n")
    Path("b.tsv").write_text("index,name,network\n1,putamen,Deep\n2,thalamus,Deep\n")
    return labels


def test_two_atlases_on_other_grids_give_what_the_whole_one_does(halves):
    Path("all.tsv").write_text("1\tLH_Vis_1\n2\tLH_Vis_2\n3\tputamen\n4\tthalamus\n")
    voxfc("extract manifest.csv --atlas atlas.nii.gz --labels all.tsv --out whole")
    assert "Warning" not in voxfc(f"extract manifest.csv {JOINED} --out run").err
    for run in ("whole", "run"):
        voxfc(f"regress {run} {REGRESS}")
    assert same_results("run", "whole", 0)
    regions = table("regions")
    assert regions.network.tolist() == ["Vis", "Vis", "Deep", "Deep"]
    assert regions.atlas.tolist() == ["a.nii", "a.nii", "b.nii", "b.nii"]
    assert regions.original_label.tolist() == [1, 2, 1, 2]
    scan = api.connectivity(
        "scans/sub-0001_bold.nii.gz", ["a.nii", "b.nii"], labels=["a.tsv", "b.tsv"]
    )
    assert scan.names[4] == "thalamus"

    replace_in("b.tsv", "putamen", "caudate")
    mend = status()["extract"]["command"]
    assert has(mend, JOINED)
    assert "0 scans extracted" in voxfc(mend.removeprefix("voxfc")).err
    assert (
        "--atlas was a.nii, b.nii"
        in voxfc("extract manifest.csv --atlas a.nii --out run", code=2).err
    )


def test_the_first_atlas_keeps_an_overlap_and_the_voxels_are_counted(halves):
    second = np.where(halves == 3, 7, 0).astype("i2")
    second[tuple(np.argwhere(halves == 1)[:5].T)] = 7
    save_image("b.nii", second, AFFINE)
    line = "extract manifest.csv --participant sub-0001 --atlas a.nii --atlas b.nii --out run"
    assert has(voxfc(f"{line} --labels a.tsv --labels none").err, "in 5 voxels", "region_9")
    scan = api.connectivity("scans/sub-0001_bold.nii.gz", ["a.nii", "b.nii"])
    assert (scan.labels.tolist(), scan.n_voxels.tolist()) == ([1, 2, 9], [27, 27, 27])
    assert scan.names[9] == "region_9"
    scan = api.connectivity(
        "scans/sub-0001_bold.nii.gz", ["b.nii", "a.nii"], labels=[None, "a.tsv"]
    )
    assert scan.names == {7: "region_7", 8: "LH_Vis_1", 9: "LH_Vis_2"}
    assert "cannot be matched" in voxfc(f"{line} --labels a.tsv", code=2).err


def test_a_config_takes_lists_and_a_table_goes_to_the_atlas_without_names(halves):
    Path("spheres.csv").write_text("name,x,y,z\nball,15,3,15\n")
    lists = 'atlas = ["spheres.csv", "a.nii"]\nlabels = "a.tsv"\nradius = 5'
    replace_in("config.toml", 'atlas = "atlas.nii.gz"\nlabels = "labels.tsv"', lists)
    voxfc("run config.toml --stage extract")
    voxfc("connectomes run --out out")
    assert pd.read_table("out/regions.tsv").name.tolist() == ["ball", "LH_Vis_1", "LH_Vis_2"]
    replace_in("config.toml", '"a.nii"]', '"b.nii"]')
    assert "--atlas was" in voxfc("run config.toml --stage regress", code=2).err


def test_a_cortex_and_a_subcortex_are_joined_on_a_surface(here):
    cohort, rng = flat.draw_cohort(1)[0], np.random.default_rng(0)
    flat.write_sheets([cohort])
    deep = cifti2.BrainModelAxis.from_mask(np.ones((4, 3, 2)), "ThalamusLeft", AFFINE)
    voxels = rng.standard_normal((len(cohort), 24))
    flat.save_dtseries("scan.dtseries.nii", np.c_[cohort, voxels], flat.cortex_models()[0] + deep)
    flat.save_dlabel("deep.dlabel.nii", np.repeat([1, 2], 12), deep)
    meshes = ["hemi-L.surf.gii", "hemi-R.surf.gii"]
    atlases = ["deep.dlabel.nii", "hemi-L.label.gii"]
    scan = api.connectivity("scan.dtseries.nii", atlases, surface=meshes, discard=0)
    means = [part.mean(axis=1) for part in np.hsplit(voxels, 2)]
    means += [cohort[:, flat.all_labels() == k].mean(axis=1) for k in range(1, 5)]
    np.testing.assert_allclose(scan.correlation, np.corrcoef(means), atol=1e-6)
    save_image("volume.nii", np.ones((3, 3, 3), "i2"), AFFINE)
    with pytest.raises(api.VoxfcError, match=r"volume\.nii is not"):
        api.connectivity("scan.dtseries.nii", ["deep.dlabel.nii", "volume.nii"])


@pytest.fixture
def head(here):
    """A bright brain in dark noise, on a grid that runs from right to left."""
    rng, affine = np.random.default_rng(0), nib.affines.from_matvec(np.diag([-3, 3, 3]), [30, 0, 0])
    values = rng.standard_normal((20, 12, 8, 40)) + 5
    values[:14] += 500 + rng.standard_normal(40)
    save_image("scan.nii", values.astype("f4"), affine)
    flat.write_manifest(["scan.nii"])


def test_spheres_have_the_series_of_nilearns_masker(head):
    points = [(21.0, 9, 9), (1.5, 10, 10.2), (10, 25, 11)]
    pd.DataFrame(points, columns=["X", "Y", "Z"]).assign(ROI=[4, 2, 9]).to_csv("s.csv", index=False)
    scan = api.connectivity("scan.nii", "s.csv", radius=7, discard=0)
    expected = NiftiSpheresMasker(points, radius=7, standardize=None).fit_transform("scan.nii")
    assert scan.labels.tolist() == [2, 4, 9]
    np.testing.assert_allclose(scan.correlation, np.corrcoef(expected.T[[1, 0, 2]]), atol=1e-4)


@pytest.mark.parametrize("command", ["extract", "check"])
def test_overlap_the_outside_and_small_spheres_are_each_said_with_a_remedy(head, command):
    rows = "near,21,9,9\nnext,21,15,9\nair,-21,18,9\ngone,90,90,90\nfine,3,24,9\n"
    Path("s.csv").write_text(f"name,x,y,z\n{rows}")
    done = voxfc(f"{command} manifest.csv --atlas s.csv --out run")
    said = done.out + done.err
    assert has(said, "overlap in 11 voxels", "near, next.", "--radius under 3")
    assert has(said, "2 spheres mostly outside the brain in scan.nii: air, gone.", "in mm")
    assert "too small" not in said
    done = voxfc(f"{command} manifest.csv --atlas s.csv --radius 3 --out small")
    assert has(done.out + done.err, "4 spheres of s.csv too small", "--radius of 5 or more")


def test_a_sphere_under_an_earlier_atlas_is_not_called_outside_the_brain(head):
    labels = np.zeros((20, 12, 8), "i2")
    labels[:7] = 1
    save_image("atlas.nii", labels, nib.load("scan.nii").affine)
    Path("s.csv").write_text("name,x,y,z\ncovered,21,9,9\n")
    said = voxfc("extract manifest.csv --atlas atlas.nii --atlas s.csv --out run").err
    assert has(said, "overlaps an earlier atlas in 33 voxels")
    assert "outside" not in said


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index,name\n1,a\n", "goes to --labels"),
        ("x,y,z\n1,2,3\n4,,6\n", "line 3: a coordinate is missing"),
        ("x,y,z\n1,2,3\n1.0,2,3\n", "lines 2, 3: the coordinates are the same"),
        ("x,y\n1,2\n", "no column 'z'"),
    ],
)
def test_a_faulty_table_of_coordinates_is_refused(head, text, cause):
    Path("s.csv").write_text(text)
    assert has(voxfc("extract manifest.csv --atlas s.csv --out run", code=2).err, "s.csv", cause)


@given(seed=st.integers(0, 10_000), radius=st.floats(1, 9))
def test_each_voxel_goes_to_the_nearest_centre_within_the_radius(tmp_path_factory, seed, radius):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "points.tsv"
    points = rng.uniform(-5, 25, (4, 3))
    pd.DataFrame(points, columns=list("xyz")).to_csv(path, sep="\t", index=False)
    affine = nib.affines.from_matvec(np.diag([2, 3, 2.5]) + rng.uniform(-0.3, 0.3, (3, 3)))
    grid = Grid.of((9, 7, 8), affine)
    parcels = read_atlas(str(path), None, radius=radius).parcels(grid)
    found = np.zeros(9 * 7 * 8)
    found[parcels.voxels] = parcels.labels
    distances = np.linalg.norm(grid.coordinates(np.arange(len(found)))[:, None] - points, axis=2)
    expected = np.where(distances.min(axis=1) <= radius, distances.argmin(axis=1) + 1, 0)
    assert found.tolist() == expected.tolist()
