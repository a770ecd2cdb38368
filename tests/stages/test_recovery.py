"""The whole pipeline against a known truth, and against an independent implementation."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from tests.helpers import ANALYSE, has, table, voxfc
from voxfc_cli import api
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.images.formats import open_image

PARAMETERS = ["lambda2", "sigma2", "tau2", "psi_mm", "phi"]


def test_theta_and_beta_are_recovered_through_nifti_files_with_large_voxel_means(here):
    voxfc("simulate --participants 900 --sites 1 --volumes 60 --regions 2 --out .")
    assert nib.load("scans/sub-0001_bold.nii.gz").get_fdata()[:3, :3, :3].mean(axis=3).std() > 100
    voxfc("extract manifest.csv --atlas atlas.nii.gz --out run")
    voxfc("estimate-cov run")
    voxfc("regress run --formula diagnosis --method latent --bootstrap 200 --permutations 0")
    truth = json.loads((here / "truth.json").read_text())["covariance"][0]
    fits = pd.read_parquet("run/covariance.parquet")
    np.testing.assert_allclose(fits[PARAMETERS], [[truth[k] for k in PARAMETERS]] * 2, rtol=0.03)
    found = table()
    assert found.se.max() < 0.04  # so the 0.7 and 0.8 of an unrestricted likelihood would fail
    assert ((found.estimate - 0.5).abs() < 3 * found.se).all()


def test_planted_edges_are_found_in_an_abide_like_cohort(here):
    voxfc(
        "simulate --preset abide-like --participants 40 --sites 2 --regions 12 --effect 1.5 --out ."
    )
    shown = voxfc(ANALYSE)
    assert nib.load("scans/sub-0001_bold.nii.gz").shape == (61, 73, 61, 60)
    assert (pd.read_parquet("run/covariance.parquet").status == "boundary").all()
    planted = {
        (e["roi_a"], e["roi_b"]) for e in json.loads((here / "truth.json").read_text())["effects"]
    }
    for method in ("disattenuated", "voxel"):
        rows = table().query(f"method == '{method}' and term == 'diagnosis[T.autism]'")
        assert set(rows.nsmallest(len(planted), "p").set_index(["roi_a", "roi_b"]).index) == planted
    assert has(shown.out, "Primary method: noise-matched", "2 of 2 true edges")
    assert has(shown.err, "latent is not identified")


def test_majority_vote_gives_the_reference_counts(data, schaefer):
    grid = open_image(data / "abide" / "Mask_ABIDE_85Percent_GM.nii.gz").grid
    labels = read_atlas(schaefer, None).parcels(grid).labels
    assert len(labels) == 38_775
    assert np.bincount(labels)[[39, 122, 123, 141]].tolist() == [219, 195, 72, 146]


def test_real_scans_give_the_reference_values(data, schaefer, here):
    regions = "--roi 22 --roi 77 --roi 124 --roi 186"
    voxfc(f"extract --atlas {schaefer} {regions} --out run", data / "sherlock" / "manifest.csv")
    voxfc("estimate-cov run")
    shown = voxfc("regress run --formula random_group --bootstrap 100 --permutations 100")

    fits = pd.read_parquet("run/covariance.parquet")
    assert fits.roi.tolist() == [22, 77, 124, 186]
    assert fits.n_atlas_voxels.tolist() == [241, 212, 179, 272]
    assert fits.n_participants.tolist() == [13, 17, 13, 17]
    assert fits.n_voxels.tolist() == [199, 179, 158, 166]
    assert (fits[["lambda2", "tau2"]] == 0).all(axis=None)
    np.testing.assert_allclose(fits.psi_mm, [53.7, 87.4, 57.3, 83.2], atol=0.05)
    np.testing.assert_allclose(fits.phi, [0.370, 0.368, 0.367, 0.372], atol=5e-4)

    found = table().set_index(["roi_a", "roi_b", "method"]).sort_index(kind="stable")
    own = table("participants").set_index(["roi_a", "roi_b", "participant_id"])
    for a, b, n, *expected in [
        (77, 186, 17, 0.693, 0.824, 1.391, 0.161, 3.454, 0.007),
        (22, 77, 13, 0.176, 0.700, 0.570, 0.039, 1.001, 0.00049),  # 0.001 when rounded twice
    ]:
        values = [*own.loc[a, b, "sub-01"][["y", "v0"]]]
        values += [*found.loc[a, b, "voxel"].estimate, *found.loc[a, b, "roi-mean"].estimate]
        np.testing.assert_allclose(values, expected, atol=5e-4)
        assert set(found.loc[a, b].n) == {n}
    latent = table().query("method == 'latent'")
    assert set(latent.status) == {"not_identified"}
    assert latent[["estimate", "se", "p"]].isna().all(axis=None)
    assert has(shown.err, "no regional signal", "4 participants, in 2 regions")
    assert has(shown.err, "The scans look smoothed")
    assert table().primary.equals(table().method == "noise-matched")
    assert set(table().query("primary").min_distance) == {12}
    for distance, mean, beta in [
        (6, 0.9653, [3.414, -0.095]),
        (9, 0.9255, [3.228, -0.133]),
        (12, 0.8946, [3.017, -0.134]),
    ]:
        options = {"pair": "77:186", "method": "noise-matched", "min_distance": distance}
        own = api.regress("run", formula="random_group", bootstrap=20, name=distance, **options)
        np.testing.assert_allclose(own.estimate, beta, atol=5e-4)
        np.testing.assert_allclose(own.reliability, mean, atol=5e-5)


@pytest.mark.parametrize(
    ("a", "b", "distance", "n", "c", "s", "beta"),
    [
        (77, 186, 6, 17, 0.9238, 0.9659, [4.183, -0.195]),
        (77, 186, 9, 17, 0.9080, 0.9241, [6.9695, -1.950]),  # 6.970 when rounded twice
        (22, 77, 6, 13, 0.0697, 0.9527, [1.029, -0.013]),
        (22, 77, 9, 13, None, 0.9003, [1.085, -0.011]),
    ],
)
def test_disattenuated_gives_the_reference_values(
    data, schaefer, here, a, b, distance, n, c, s, beta
):
    api.extract(data / "sherlock" / "manifest.csv", atlas=schaefer, roi=[a, b], out="run")
    found = api.regress(
        "run", formula="random_group", method="disattenuated", min_distance=distance, bootstrap=50
    )
    np.testing.assert_allclose(found.estimate, beta, atol=5e-4)
    assert set(found.n) == {n}
    own = table("participants").set_index("participant_id")
    assert own.s["sub-01"] == pytest.approx(s, abs=5e-5)
    assert c is None or own.c["sub-01"] == pytest.approx(c, abs=5e-5)
    np.testing.assert_allclose(found.reliability, own.s.mean())


@pytest.mark.parametrize("name", ["Caltech_0051479", "Pitt_0050048"])
def test_a_real_abide_slice_runs_as_far_as_one_participant_allows(data, schaefer, here, name):
    (here / "one.csv").write_text(f"participant_id,bold\n{name},{data}/abide/{name}_slice.nii.gz\n")
    assert has(voxfc(f"extract one.csv --atlas {schaefer} --out run").err, "empty on the grid")
    voxfc("estimate-cov run")
    fits = pd.read_parquet("run/covariance.parquet")
    assert len(fits) == 200
    assert fits.phi.count() >= 10
    assert set(fits.status[fits.phi.notna()]) <= {"ok", "boundary"}
    assert has(voxfc("regress run --formula 1", code=2).err, "more participants than coefficients")
