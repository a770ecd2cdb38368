"""`api.connectivity` and `api.effects`, and data frames in place of tables."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import dense
from tests.helpers import has, table
from tests.samples import seeds
from voxfc_cli import api

QUICK = {"bootstrap": 50, "permutations": 100}
FORMULA = "diagnosis + age + sex + site"
RNG = np.random.default_rng(0)
XYZ = 3.0 * np.argwhere(np.ones((12, 4, 4)))
LABELS = np.repeat([2, 5, 7], 64)
SERIES = RNG.standard_normal((30, 192)) + RNG.standard_normal((30, 3)).repeat(64, axis=1)
MATRICES = np.array([np.corrcoef(RNG.standard_normal((4, 30))) for _ in range(12)])
PEOPLE = pd.DataFrame({"group": ["a", "b"] * 6, "age": RNG.uniform(20, 60, 12)})


def scans_of(people, **options):
    return [api.connectivity(path, "atlas.nii.gz", **options) for path in people.bold]


def of_scans(frame):
    own = frame[frame.method.isin(["noise-matched", "disattenuated", "roi-mean"])]
    return own.drop(columns="primary").reset_index(drop=True)


def test_scans_in_memory_give_the_commands_table_and_write_nothing(finished):
    people, before = pd.read_csv("manifest.csv").sample(frac=1, random_state=0), set(os.listdir())
    scans = scans_of(people, labels="labels.tsv")
    found = api.effects(scans, people, formula=FORMULA, **QUICK)
    pd.testing.assert_frame_equal(of_scans(found), of_scans(table()), check_exact=True)
    assert set(found.method[found.primary]) == {"noise-matched"}
    assert set(os.listdir()) == before


@pytest.mark.parametrize(
    ("cohort_options", "options"),
    [
        ({"visits": 2}, {"formula": "years + diagnosis", "repeated": "visit"}),
        ({"visits": 2}, {"formula": "diagnosis", "seed_roi": 2, "min_distance": 4}),
        ({"family_size": 2, "motion": True}, {"cluster": "family_id", "max_mean_fd": 0.4}),
    ],
)
def test_so_do_visits_runs_and_families(here, cohort_options, options):
    api.simulate(".", participants=12, sites=1, volumes=40, **cohort_options)
    options = {"formula": "age", "method": ["roi-mean", "disattenuated"]} | options | QUICK
    people = pd.read_csv("manifest.csv")
    api.extract(people, atlas="atlas.nii.gz", out="run")
    scans = scans_of(people, min_distance=[4, 6])
    found = api.effects(scans, people.drop(columns=["bold", "run"], errors="ignore"), **options)
    pd.testing.assert_frame_equal(found, api.regress("run", **options))


def test_paths_images_and_arrays_give_one_summary(finished):
    path = "scans/sub-0001_bold.nii.gz"
    image, atlas = nib.load(path), nib.load("atlas.nii.gz")
    mask = nib.Nifti1Image((RNG.random(atlas.shape) < 0.9).astype(np.uint8), atlas.affine)
    nib.save(mask, "mask.nii")
    labels = (atlas.get_fdata() * mask.get_fdata()).ravel()
    xyz = nib.affines.apply_affine(atlas.affine, np.argwhere(np.ones(atlas.shape)))
    series = image.get_fdata().reshape(len(labels), -1).T
    flipped = nib.Nifti1Image(image.get_fdata(), image.affine).as_reoriented(
        [[1, -1], [0, 1], [2, 1]]
    )
    first = api.connectivity(path, "atlas.nii.gz", mask="mask.nii", discard=0)
    means = np.column_stack([series[:, labels == k].mean(axis=1) for k in (1, 2, 3, 4)])
    assert first.labels.tolist() == [1, 2, 3, 4]
    assert first.series.shape == (50, 4)
    np.testing.assert_allclose(first.correlation, np.corrcoef(means.T), atol=1e-6)
    for other in (
        api.connectivity(flipped, atlas, mask=mask, discard=0),
        api.connectivity(series, labels, coordinates=xyz),
    ):
        np.testing.assert_allclose(other.series, first.series, atol=1e-6)
        np.testing.assert_allclose(other.far_pairs[6].c, first.far_pairs[6].c, atol=1e-6)
    assert len(api.connectivity(image, atlas).series) == 40


def test_a_surface_scan_gives_the_commands_table(sheets):
    people = pd.read_csv("manifest.csv")
    atlas = {"atlas": "hemi-L.label.gii", "surface": "hemi-L.surf.gii"}
    scans = [api.connectivity(path, discard=0, **atlas) for path in people.bold]
    options = {"formula": "group", "method": "disattenuated"} | QUICK
    found = api.effects(scans, people, **options)
    assert found.se.notna().all()
    pd.testing.assert_frame_equal(found, api.regress("run", name="other", **options))


@given(seeds, st.sampled_from([6, 9]))
def test_a_summary_equals_the_dense_formulas_whatever_the_order_and_units_of_voxels(seed, mm):
    rng = np.random.default_rng(seed)
    order, labels = rng.permutation(192), np.where(rng.random(192) < 0.1, 0, LABELS)
    scaled = SERIES * rng.uniform(0.1, 100) + rng.uniform(0, 1000, 192)
    scan = api.connectivity(scaled[:, order], labels[order], coordinates=XYZ[order])
    both = [labels == 2, labels == 7]
    c, _ = dense.far_pair_statistics([SERIES[:, v] for v in both], [XYZ[v] for v in both], mm)
    assert scan.far_pairs[mm].c[1] == pytest.approx(c, abs=1e-5)
    own = np.corrcoef(SERIES[:, both[0]].T)[np.triu_indices(both[0].sum(), 1)]
    assert scan.homogeneity[0] == pytest.approx(own.mean(), abs=1e-5)


def test_a_region_without_data_is_nan_and_is_said(capsys):
    series = SERIES.copy()
    series[:, :40], series[3, 100] = 0, np.nan
    scan = api.connectivity(series, LABELS)
    assert has(capsys.readouterr().err, "41 voxels dropped", "too few valid voxels in 1 region (2)")
    assert np.isnan(scan.correlation).any(axis=0).all()
    assert np.isfinite(scan.correlation[1:, 1:]).all()
    assert scan.n_voxels.tolist() == [0, 63, 64]


def test_correlation_matrices_give_least_squares_over_those_who_have_each_pair(capsys):
    matrices, people = MATRICES.copy(), PEOPLE.assign(age=PEOPLE.age.where(PEOPLE.index != 7))
    matrices[3, 0, 2] = matrices[3, 2, 0] = np.nan
    found = api.effects(matrices, people, formula="group + age", **QUICK)
    assert has(capsys.readouterr().err, "(missing age): row 07", "as n shows: scans 3")
    assert set(found.method) == {"roi-mean"}
    for (a, b), rows in found.groupby(["roi_a", "roi_b"]):
        z = 2 * np.arctanh(matrices[:, a - 1, b - 1])
        expected = smf.ols("z ~ group + age", people.assign(z=z)).fit()
        np.testing.assert_allclose(rows.estimate, expected.params[rows.term], rtol=1e-9)
        assert set(rows.n) == {expected.nobs}


def test_copies_of_a_scan_are_named(capsys):
    api.effects(MATRICES[[*range(11), 4]], PEOPLE, formula="group", **QUICK)
    assert has(capsys.readouterr().err, "identical (4 = 11)")


IMAGE = nib.Nifti1Image(SERIES.T.reshape(12, 4, 4, 30), np.diag([3.0, 3, 3, 1]))


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ((SERIES.T, LABELS), {}, "volumes × voxels"),
        ((SERIES[0], LABELS), {}, "shape"),
        ((SERIES[:5], LABELS), {}, "5 volumes"),
        ((None, LABELS), {}, "no real numbers"),
        ((SERIES * 1j, LABELS), {}, "no real numbers"),
        (([[1, 2], [3]], LABELS), {}, "one array"),
        ((SERIES, LABELS / 2), {}, "whole numbers"),
        ((SERIES, -LABELS), {}, "whole numbers"),
        ((SERIES, 0 * LABELS), {}, "0 regions"),
        ((SERIES, "schaefer200"), {}, "no real numbers"),
        ((0 * SERIES, LABELS), {}, "too few usable voxels"),
        ((SERIES,), {}, "missing a required argument"),
        ((SERIES, LABELS, XYZ), {}, "too many positional"),
        ((SERIES, LABELS), {"coordinates": XYZ.T}, "x, y and z"),
        ((SERIES, LABELS), {"coordinates": 0 * XYZ}, "same coordinates"),
        ((SERIES, LABELS), {"min_distance": 6}, "Give coordinates"),
        ((SERIES, LABELS), {"min_distance": "far"}, "min-distance"),
        ((SERIES, LABELS), {"discard": -1}, "discard"),
        ((SERIES, LABELS), {"mask": LABELS}, "for images"),
        ((IMAGE, LABELS), {}, "Give a path or a nibabel image"),
        ((IMAGE, IMAGE), {}, "is 4D"),
        ((IMAGE.slicer[..., 0], "schaefer200"), {}, "not a time series"),
        ((IMAGE, "schaefer200"), {"coordinates": XYZ}, "for arrays"),
        ((nib.MGHImage(np.ones((2, 2, 2, 20), "f4"), np.eye(4)), "schaefer200"), {}, "its file"),
        (("absent.nii", "schaefer200"), {}, "does not exist"),
    ],
)
def test_connectivity_explains_a_wrong_shape_or_type(given, options, message):
    with pytest.raises(api.VoxfcError, match=message):
        api.connectivity(*given, **options)


@pytest.fixture(scope="module")
def scan():
    return api.connectivity(SERIES, LABELS, coordinates=XYZ)


@pytest.mark.parametrize(
    ("scans", "people", "options", "message"),
    [
        (MATRICES[0], PEOPLE, {}, "people × regions × regions"),
        (MATRICES[:, :3], PEOPLE, {}, "shape"),
        (3 * MATRICES + 1, PEOPLE, {}, "not Fisher's z"),
        (np.triu(MATRICES), PEOPLE, {}, "not symmetric"),
        (["a.nii"] * 12, PEOPLE, {}, "no real numbers"),
        (7, PEOPLE, {}, "shape"),
        ([], PEOPLE, {}, "shape"),
        (MATRICES, PEOPLE[1:], {}, "11 rows for 12 scans"),
        (MATRICES, PEOPLE.to_numpy(), {}, "pandas data frame"),
        (MATRICES, PEOPLE.assign(age=[[1]] * 12), {}, "one value in each cell"),
        (MATRICES, PEOPLE.assign(Age=1), {}, "two columns called age"),
        (MATRICES, PEOPLE.assign(group=pd.Categorical([10, 20, 30] * 4)), {}, r"C\(group\)"),
        (MATRICES, PEOPLE, {"formula": "grup"}, "Did you mean 'group'"),
        (MATRICES, PEOPLE, {"formula": None}, "formula"),
        (MATRICES, PEOPLE, {"method": "disattenuated"}, "more than correlations"),
        (MATRICES, PEOPLE, {"method": "latent"}, "Step 1"),
        (MATRICES, PEOPLE, {"repeated": "group"}, "participant_id"),
        (MATRICES, PEOPLE, {"pair": [(1, 2)]}, "pair"),
        (MATRICES, PEOPLE, {"networks": 3}, "data frame"),
        (lambda scan: scan, PEOPLE, {}, "single scan"),
        (lambda scan: [scan] * 11 + [MATRICES[0]], PEOPLE, {}, r"scans\[11\] is a ndarray"),
        (lambda scan: [scan, api.connectivity(SERIES, LABELS + 1)], PEOPLE, {}, "other regions"),
        (lambda scan: [scan] * 12, PEOPLE, {"min_distance": 5}, "min_distance=5"),
    ],
)
def test_so_does_effects(scan, scans, people, options, message):
    with pytest.raises(api.VoxfcError, match=message):
        api.effects(
            scans(scan) if callable(scans) else scans, people, **{"formula": "group"} | options
        )


@pytest.mark.usefixtures("blank_figures")
def test_data_frames_stand_for_every_table_and_stay_with_the_run(finished, original):
    people, labels = pd.read_csv("manifest.csv"), pd.read_csv("labels.tsv", sep="\t")
    people["bold"] = people.bold.map(Path)
    shutil.rmtree("run")
    api.extract(people.drop(columns="age"), atlas="atlas.nii.gz", labels=labels, out="run")
    options = {
        "covariates": people.set_index("participant_id")[["age"]],
        "networks": pd.DataFrame({"label": [1, 2, 3, 4], "network": ["=A1", "=A1", "B", "B"]}),
        "method": ["disattenuated", "roi-mean", "noise-matched"],
    }
    found = api.regress("run", formula=FORMULA, **options, **QUICK)
    pd.testing.assert_frame_equal(of_scans(found), of_scans(table(run=original / "run")))
    assert set(table("regions").network) == {"=A1", "B"}
    api.report(Path("run").rename("moved"))
    assert api.status("moved")["complete"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: api.extract([1, 2], atlas="atlas.nii.gz", out="run"),
        lambda: api.extract("manifest.csv", atlas=IMAGE, out="run"),
        lambda: api.estimate_cov(None),
        lambda: api.regress("run"),
        lambda: api.regress("run", formula="age", covariates={"age": [1]}),
        lambda: api.report("run", name=None),
        lambda: api.status(3),
    ],
)
def test_the_commands_functions_explain_a_wrong_type_too(finished, call):
    with pytest.raises(api.VoxfcError):
        call()
