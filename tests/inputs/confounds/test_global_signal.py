"""The global signal, where it is computed from a scan's own voxels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import sheets as flat
from tests.helpers import EXTRACT, QUICK, has, save_image, voxfc
from voxfc_cli import api

LABELS = np.zeros((10, 8, 6), "i2")
LABELS[1:4, 1:4, 1:3], LABELS[1:4, 4:7, 1:3], LABELS[4:6, 1:4, 1:4] = 1, 2, 3
BRAIN = np.zeros(LABELS.shape, bool)
BRAIN[1:7, 1:7, 1:5] = True
AFFINE, LINE = np.diag([3.0, 3, 3, 1]), "--discard 2 --confounds global_signal --out run"


def residual_correlations(means, *regressors):
    design = np.column_stack([np.ones(len(regressors[0])), *regressors])
    means = np.transpose(means)
    return np.corrcoef((means - design @ np.linalg.lstsq(design, means)[0]).T)


def stored():
    return np.load(api.connectomes("run", out="out"))["correlation"][0]


@pytest.mark.parametrize("kind", ["masked", "stripped", "centred", "whole head", "blank", "motion"])
def test_it_is_the_mean_of_the_brain_and_not_of_the_atlas_or_the_air(here, kind):
    rng, kept, more, others = np.random.default_rng(0), np.arange(2, 60), {}, []
    values = rng.standard_normal((*LABELS.shape, 60)) + rng.standard_normal(60)
    values[LABELS == 0] += rng.standard_normal(60)
    values += 0 if kind == "centred" else 800
    air = 20 + 5 * rng.standard_normal(60)
    values[~BRAIN] = {"masked": 40 * air, "whole head": air}.get(kind, 0)
    if kind == "masked":
        save_image("mask.nii", BRAIN.astype("u1"), AFFINE)
        more["mask"] = "mask.nii"
    if kind == "blank":
        values[..., 2], kept = np.nan, kept[1:]
    if kind == "motion":
        others = [rng.standard_normal(60)]
        pd.DataFrame({"csf": others[0]}).to_csv("table.csv", index=False)
        more["confounds"] = "table.csv"
    save_image("scan.nii.gz", values, AFFINE)
    save_image("atlas.nii", LABELS, AFFINE)
    flat.write_manifest(["scan.nii.gz"], **more)
    done = voxfc(
        f"extract manifest.csv --atlas atlas.nii {LINE}", *["--confounds", "csf"] * len(others)
    )
    assert has(done.err, "global signal of 1 scan", f"{BRAIN.sum()} brain voxels")
    means = [values[k == LABELS].mean(axis=0)[kept] for k in (1, 2, 3)]
    regressors = [own[kept] for own in (values[BRAIN].mean(axis=0), *others)]
    np.testing.assert_allclose(stored(), residual_correlations(means, *regressors), atol=1e-4)


def test_on_a_surface_it_has_the_vertices_of_no_chosen_region_too(here):
    flat.write_sheets(cohort := flat.draw_cohort(1))
    voxfc(f"extract manifest.csv --atlas hemi-L.label.gii {flat.MESHES} --roi 1 --roi 2 {LINE}")
    series, labels = cohort[0, 2:], flat.all_labels()
    means = [series[:, labels == k].mean(axis=1) for k in (1, 2)]
    expected = residual_correlations(means, series[:, labels > 0].mean(axis=1))
    np.testing.assert_allclose(stored(), expected, atol=1e-5)


def test_a_tables_own_comes_first_and_the_report_says_whose_was_computed(cohort, blank_figures):
    signal = np.random.default_rng(0).random(50)
    pd.DataFrame({"global_signal": signal}).to_csv("table.csv", index=False)
    rows = pd.read_csv("manifest.csv")
    rows.assign(confounds=["table.csv"] + [""] * 23).to_csv("manifest.csv", index=False)
    assert has(voxfc(f"{EXTRACT} --confounds global_signal").err, "global signal of 23 scans")
    means = api.connectivity(rows.bold[0], "atlas.nii.gz").series.T
    np.testing.assert_allclose(stored(), residual_correlations(means, signal[10:]), atol=1e-5)
    voxfc(f"regress run --formula age --method roi-mean {QUICK}")
    page = Path(voxfc("report run").out.strip()).read_text()
    assert has(page, "global signal of 23 scans was computed")
    more = f"{EXTRACT} --confounds global_signal --confounds csf --overwrite"
    assert has(voxfc(more, code=1).err, "has no confounds table")
