"""Surface runs, held against volumes, other formats and nilearn."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests import sheets as flat
from tests.helpers import (
    flip_a_bit,
    has,
    mend,
    read_regions,
    same_results,
    stamps,
    status,
    table,
    voxfc,
)
from tests.sheets import FORMULA, MESHES, ON_SHEETS
from voxfc_cli import api
from voxfc_cli.connectivity.geodesics import exact_paths
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.run.folder import RunFolder

EVERY_METHOD = "latent disattenuated voxel roi-mean univariate full-mle".replace(" ", " --method ")


def analyse(extract, out, *flags):
    voxfc(extract.replace("--out run", f"--out {out}"), *flags)
    voxfc(f"estimate-cov {out}")
    return voxfc(f"regress {out} {FORMULA}")


def test_a_flat_mesh_gives_the_result_of_one_slice(sheets):
    for k, series in enumerate(flat.draw_cohort()):
        flat.save_slice(f"{k}.nii", series)
    flat.write_manifest([f"{k}.nii" for k in range(flat.PEOPLE)], "slices.csv")
    flat.save_slice("atlas.nii", flat.all_labels())
    Path("labels.tsv").write_text("".join(f"{k}\tr{k}\n" for k in range(1, 5)))
    analyse("extract slices.csv --atlas atlas.nii --labels labels.tsv --discard 0 --out run", "box")
    fits = [pd.read_parquet(f"{run}/covariance.parquet") for run in ("run", "box")]
    pd.testing.assert_frame_equal(*fits, rtol=1e-6)
    assert same_results("run", "box", 1e-6)
    for run in ("run", "box"):
        voxfc(f"regress {run} {FORMULA} --pair 1:3 --overwrite --method {EVERY_METHOD}")
    assert table().se.notna().all()
    assert same_results("run", "box", 1e-6)


def test_folding_the_mesh_changes_no_fit_and_no_pair_within_a_region(sheets):
    for side, letter in enumerate("LR"):
        points, triangles = flat.sheet(side)
        flat.save_mesh(f"hemi-{letter}.surf.gii", flat.folded(points), triangles, side)
    analyse(ON_SHEETS, "folded")
    fits = [pd.read_parquet(f"{run}/covariance.parquet") for run in ("run", "folded")]
    pd.testing.assert_frame_equal(*fits, rtol=1e-4)
    across = [table("participants", run).query("roi_a < 3 <= roi_b") for run in ("run", "folded")]
    pd.testing.assert_frame_equal(*across, rtol=1e-4)


def test_gifti_and_cifti_give_the_same_results(sheets):
    flat.write_cifti(flat.draw_cohort())
    analyse(f"extract cifti.csv --atlas atlas.dlabel.nii {MESHES} --discard 0 --out run", "dense")
    assert same_results("run", "dense", 0)


def test_cleaning_censoring_and_masks_are_those_of_volumes(sheets, monkeypatch):
    monkeypatch.setattr("voxfc_cli.inputs.scans.VALUES_AT_ONCE", 1000)  # several parts
    series, inside = flat.draw_cohort()[0], np.arange(2 * flat.SIZE) != 8
    flat.write_cifti([series])
    flat.save_slice("0.nii", series)
    flat.save_slice("atlas.nii", flat.all_labels())
    flat.save_slice("mask.nii", inside.astype("u1"))
    flat.save_gifti_pair("hemi-L_mask.shape.gii", inside[None].astype("f4"))
    scalar = nib.cifti2.ScalarAxis(["mask"])
    flat.save_cifti("mask.dscalar.nii", inside[None], scalar, flat.cortex_models()[0])
    moved = np.where(np.arange(flat.VOLUMES) % 9 == 4, 1, 0.1)
    pd.DataFrame({"csf": np.cos(np.arange(50)), "framewise_displacement": moved}).to_csv(
        "c.csv", index=False
    )
    found = []
    for scan, mask, atlas in (
        ("0.nii", "mask.nii", "atlas.nii"),
        ("0.dtseries.nii", "mask.dscalar.nii", f"hemi-L.label.gii {MESHES}"),
        ("sub-0_hemi-L_bold.func.gii", "hemi-L_mask.shape.gii", f"atlas.dlabel.nii {MESHES}"),
    ):
        flat.write_manifest([scan], "one.csv", confounds="c.csv", mask=mask)
        flags = "--confounds csf --detrend --high-pass 0.02 --censor-fd 0.5 --discard 2"
        voxfc(f"extract one.csv --atlas {atlas} {flags} --out o{len(found)}")
        regions, header = read_regions(RunFolder(Path(f"o{len(found)}")).scan_file("sub-0"), [1, 4])
        assert (header.n_censored, header.n_dropped_voxels) == (6, 1)
        found.append(np.vstack([own for _, own in regions.values()]))
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-5)


@pytest.mark.usefixtures("blank_figures")
def test_a_region_without_a_valid_kernel_has_straight_lines_and_says_so(sheets):
    points, triangles = flat.sheet()
    points[14, 2] = 20  # a spike, which paths pass on either side
    flat.save_mesh("hemi-L.surf.gii", points, triangles, 0)
    voxfc(ON_SHEETS)
    told = "straight lines in 1 cortical region (1)", "not positive definite"
    assert has(voxfc("estimate-cov run").err, *told)
    assert has(voxfc(f"regress run {FORMULA}").err, *told)
    voxfc("report run")
    assert has(Path("run/results/default/report.html").read_text(), "also used within 1 cortical")
    assert pd.read_parquet("run/covariance.parquet").psi_mm.notna().all()


@pytest.mark.usefixtures("blank_figures")
def test_shards_and_a_config_give_the_same_run_which_then_needs_none_of_its_inputs(sheets, here):
    (sheets / "c.toml").write_text(
        'manifest = "manifest.csv"\nout = "parts"\n[extract]\natlas = "hemi-L.label.gii"\n'
        'surface = "hemi-R.surf.gii"\ndiscard = 0\n'
        '[regress]\nformula = "group"\nbootstrap = 50\npermutations = 50\n'
    )
    assert has(voxfc("check sheets/c.toml").out, "66 + 66 vertices", "0 errors")
    for part in (2, 1):
        voxfc(f"run sheets/c.toml --stage extract --shard {part}/2")
    voxfc("run sheets/c.toml --stage estimate-cov --shard 1/2")
    moved = shutil.copytree("sheets/parts", "away/run")
    voxfc("estimate-cov", moved)
    voxfc(f"regress {moved} {FORMULA}")
    voxfc("report", moved)
    assert same_results("sheets/run", moved, 0)


def test_each_file_of_a_surface_run_is_watched(sheets):
    before = stamps()
    api.extract(
        "manifest.csv",
        atlas="hemi-L.label.gii",
        surface=[Path("hemi-L.surf.gii"), "hemi-R.surf.gii"],
        discard=0,
        out="run",
    )
    assert stamps() == before
    shutil.copy("sub-1_hemi-R_bold.func.gii", "sub-0_hemi-R_bold.func.gii")
    assert has(json.dumps(status()["extract"]["problems"]), "sub-0_hemi-R_bold.func.gii changed")
    assert has(mend("extract").err, "1 scan extracted")
    points, triangles = flat.sheet(1)
    flat.save_mesh("hemi-R.surf.gii", 2 * points, triangles, 1)
    assert has(voxfc("estimate-cov run", code=2).err, "hemi-R.surf.gii changed", MESHES)
    mend("extract")
    flat.save_label_gii("hemi-R.label.gii", flat.side_labels().clip(0, 1), {1: "all"})
    assert has(json.dumps(status()["extract"]["problems"]), "hemi-R.label.gii changed")


def test_another_mesh_is_another_analysis(sheets):
    points, triangles = flat.sheet()
    flat.save_mesh("lh.other.gii", 2 * points, triangles)
    other = ON_SHEETS.replace("hemi-L.surf.gii", "lh.other.gii")
    assert has(voxfc(other, code=2).err, "--surface was", "--overwrite")
    before = pd.read_parquet("run/covariance.parquet").psi_mm
    analyse(other, "run", "--overwrite")
    after = pd.read_parquet("run/covariance.parquet").psi_mm
    np.testing.assert_allclose(after / before, [2, 2, 1, 1], rtol=1e-3)


def test_a_damaged_mesh_or_distance_is_made_again(sheets):
    shutil.copytree("run", "first")
    flip_a_bit(next(Path("run/parcels").glob("*-mesh.parquet")), 0.1)
    flip_a_bit(next(Path("run/distances").glob("*/1.parquet")))
    assert status()["extract"]["damaged"] == 1
    mend("extract")
    for folder in ("fits", "pairs", "results"):
        shutil.rmtree(f"run/{folder}")
    analyse(ON_SHEETS, "run")
    assert same_results("run", "first", 0)


def test_the_subcortex_is_joined_by_place_and_its_matrices_open_as_cifti(sheets):
    rng, (cortex, _) = np.random.default_rng(2), flat.cortex_models()
    voxels, affine = np.argwhere(np.ones((4, 4, 3))) + 1, np.diag([3.0, 3, 3, 1])
    affine[2, 3] = 30
    flipped = affine @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [7, 0, 0])
    own = nib.cifti2.BrainModelAxis("thalamus_left", voxels, None, affine, (6, 6, 6))
    order = rng.permutation(48)
    turned = (voxels * [-1, 1, 1] + [7, 0, 0])[order]
    scans = nib.cifti2.BrainModelAxis("thalamus_left", turned, None, flipped, (9, 6, 6))
    inner = rng.standard_normal((flat.PEOPLE, flat.VOLUMES, 48))
    inner += rng.standard_normal((flat.PEOPLE, flat.VOLUMES, 1))
    for k, series in enumerate(flat.draw_cohort()):
        flat.save_dtseries(f"{k}.dtseries.nii", np.c_[inner[k][:, order], series], scans + cortex)
    flat.write_manifest([f"{k}.dtseries.nii" for k in range(flat.PEOPLE)], "cifti.csv")
    flat.save_dlabel("a.dlabel.nii", np.r_[flat.all_labels(), [9] * 48], cortex + own)
    analyse(f"extract cifti.csv --atlas a.dlabel.nii {MESHES} --discard 0 --out run", "deep")
    stored = read_regions(RunFolder(Path("deep")).scan_file("sub-0"), [9])[0][9][1]
    assert np.corrcoef(stored.ravel(), (inner[0] - inner[0].mean(0)).T.ravel())[0, 1] > 0.99999
    assert table("regions", "deep").iloc[-1].tolist()[-3:] == [7.5, 7.5, 36]

    stem = "deep/results/default/matrices/disattenuated_group_T_b_estimate"
    image, matrix = nib.load(f"{stem}.pconn.nii"), pd.read_csv(f"{stem}.tsv", sep="\t", index_col=0)
    np.testing.assert_allclose(image.get_fdata(), matrix, rtol=1e-6)
    parcels = image.header.get_axis(0)
    assert parcels.name.tolist() == matrix.index.tolist() == ["r1", "r2", "r3", "r4", "r9"]
    assert image.nifti_header.get_intent()[0] == "ConnParcels"
    np.testing.assert_array_equal(parcels.voxels[4], voxels)
    right = parcels.vertices[3]["CIFTI_STRUCTURE_CORTEX_RIGHT"]
    np.testing.assert_array_equal(right, np.flatnonzero(flat.side_labels() == 2))
    Path("deep/results/default/analysis.json").unlink()  # each file is then known by its content
    voxfc(f"regress deep {FORMULA}")
    voxfc("report deep")
    drawn = {path.stem for path in Path("deep/results/default/figures").iterdir()}
    assert {"coverage", "subcortex", "surface-1"} <= drawn

    done = voxfc(f"extract manifest.csv --atlas a.dlabel.nii {MESHES} --out outer")
    assert has(done.err, "has no subcortex", "48 to 48 vertices or voxels dropped")


@pytest.fixture
def rest(data, here):
    """The real scan, and a cohort of its eight stretches."""
    name = "sub-01_task-rest_hemi-{}_space-fsaverage5_bold.func.gii"
    series = np.vstack([nib.load(data / "surface" / name.format(h)).agg_data() for h in "LR"]).T
    for k, stretch in enumerate(np.split(series, 8)):
        flat.save_gifti_pair(f"{k}_hemi-L.func.gii", stretch, encoding="B64BIN")
    flat.write_manifest([f"{k}_hemi-L.func.gii" for k in range(8)])
    return series


def dense_far_pairs(folder, regions):
    """c and s of regions 1 and 2, with libigl's paths within each.

    A path of 6 mm stays that near its start, so the triangles beyond 20 mm cannot matter.
    """
    mesh = read_atlas(str(folder / "lh.schaefer-200.annot"), None).mesh
    points, left = mesh.points[:10242].astype(float), mesh.triangles[:20480].astype(np.int64)
    (a, first), (b, second) = regions[1], regions[2]
    is_near = cdist(points, points[np.r_[a, b]]).min(axis=1) < 20
    kept, near = np.unique(left[is_near[left].all(axis=1)], return_inverse=True)
    places = [np.searchsorted(kept, own) for own in (a, b)]
    paths = [[exact_paths(points[kept], near, u, own) for u in own] for own in places]
    far = [np.array(apart) > 6.01 for apart in (cdist(points[a], points[b]), *paths)]

    def measure(span):
        x, y = first[:, span], second[:, span]
        scale = np.linalg.norm(x.mean(axis=0)) * np.linalg.norm(y.mean(axis=0))
        between, *within = (
            g[k].mean() for g, k in zip((x @ y.T, x @ x.T, y @ y.T), far, strict=True)
        )
        return np.array([between, np.sqrt(np.prod(np.maximum(within, 0)))]) / scale

    return 2 * measure(slice(20)) - (measure(slice(10)) + measure(slice(10, 20))) / 2


def test_the_real_scan_runs_through_every_region_and_has_nilearns_means(data, rest):
    from nilearn.maskers import SurfaceLabelsMasker
    from nilearn.surface import SurfaceImage

    folder = data / "surface"
    annot = f"--atlas {folder / 'lh.schaefer-200.annot'} --discard 0"
    voxfc(f"extract manifest.csv {annot} --out run")
    voxfc(f"regress run {FORMULA} --method roi-mean")
    assert table().query("term == 'Intercept'").se.count() == 19_900
    # Geodesics take most of a second a region, so benchmarks/surfaces.py has all the others.
    few = " ".join(f"--roi {label}" for label in (1, 2, *range(20, 201, 20)))
    voxfc(f"extract manifest.csv {annot} {few} --out few")
    voxfc("estimate-cov few")
    voxfc(f"regress few {FORMULA} --save-y 1:2")
    far = table(run="few").query("term == 'Intercept' and method == 'disattenuated'")
    assert (far.n == 8).all()
    assert far.message[far.se.isna()].str.contains("correlation of ±1").all()  # from 20 volumes
    assert pd.read_parquet("few/covariance.parquet").psi_mm.notna().sum() == 12
    assert table("regions").roi_name[[0, 100]].tolist() == [f"7Networks_{h}H_Vis_1" for h in "LR"]
    assert (np.sign(table("regions").x_mm) == np.repeat([-1, 1], 100)).all()

    mesh = {k: folder / f"fsaverage5_hemi-{k[0].upper()}_pial.surf.gii" for k in ("left", "right")}
    left, right = (nib.freesurfer.read_annot(folder / f"{h}h.schaefer-200.annot")[0] for h in "lr")
    labels = SurfaceImage(mesh, {"left": left.astype(int), "right": right + 100 * (right > 0)})
    halves = dict(zip(mesh, np.vsplit(rest[:20].T, 2), strict=True))
    theirs = SurfaceLabelsMasker(labels, standardize=None).fit_transform(SurfaceImage(mesh, halves))
    regions = read_regions(RunFolder(Path("run")).scan_file("sub-0"), range(1, 201))[0]
    ours = np.column_stack([series.mean(axis=0) for _, series in regions.values()])
    scores = [(means - means.mean(axis=0)) / means.std(axis=0) for means in (ours, theirs)]
    np.testing.assert_allclose(*scores, atol=1e-4)

    own = table("participants", run="few").iloc[0]
    assert [own.c, own.s] == pytest.approx(dense_far_pairs(folder, regions), abs=1e-4)

    kept = [np.flatnonzero(own)[::-1] for own in (left, right)]
    models, rows = flat.cortex_models(10242, kept, order=(1, 0))
    for k, stretch in enumerate(np.split(rest, 8)):
        flat.save_dtseries(f"{k}.dtseries.nii", stretch[:, rows], models)
    flat.write_manifest([f"{k}.dtseries.nii" for k in range(8)], "cifti.csv")
    voxfc(f"extract cifti.csv {annot} --out dense")
    for k in range(8):
        both = [RunFolder(Path(run)).scan_file(f"sub-{k}") for run in ("run", "dense")]
        assert read_regions(both[0], [1])[1].regions == read_regions(both[1], [1])[1].regions

    voxfc("report run")
    page = Path("run/results/default/report.html").read_text()
    assert has(page, "figures/surface-1.svg", "Schaefer A")
    assert len(page.encode()) < 4e6
    assert has(Path(voxfc("report few").out.strip()).read_text(), "Mitchell JSB", "Fischl B")
