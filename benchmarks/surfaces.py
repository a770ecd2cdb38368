"""The figures of surface runs in docs/performance.md and docs/validation.md.

They need the test data, and fsLR's meshes from `voxfc fetch --surface fsLR` or from --surface.
"""

import argparse
import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.calibration import DATA
from benchmarks.measure import row, voxfc
from tests import sheets
from voxfc_cli.inputs.atlases.surface_atlas import read_surface_labels

CLEANING = ("--confounds=motion24", "--high-pass=0.01", "--censor-fd=0.5")


def _straight(run):
    record = json.loads((run / "results/default/analysis.json").read_text())
    return f"{len(record.get('straight_regions', []))} regions have straight lines"


def real_rest(folder, work):
    """The one real scan, cut into eight stretches that stand for people."""
    name, run = "sub-01_task-rest_hemi-{}_space-fsaverage5_bold.func.gii", work / "rest"
    series = np.vstack([nib.load(folder / name.format(side)).agg_data() for side in "LR"]).T
    scans = [work / f"{k}_hemi-L.func.gii" for k in range(8)]
    for path, stretch in zip(scans, np.split(series, len(scans)), strict=True):
        sheets.save_gifti_pair(path, stretch)
    sheets.write_manifest(scans, work / "rest.csv")
    atlas = "--atlas", folder / "lh.schaefer-200.annot"
    row(
        "fsaverage5, `extract`",
        voxfc("extract", work / "rest.csv", *atlas, "--discard=0", "--out", run),
    )
    row("`estimate-cov`, with the distances", voxfc("estimate-cov", run))
    row("`regress`", f"{voxfc('regress', run, '--formula=group')}; {_straight(run)}")
    row("`report`", voxfc("report", run))
    fits = pd.read_parquet(run / "covariance.parquet")
    row("Step 1", f"{dict(fits.status.value_counts())}; ψ has median {fits.psi_mm.median():.0f} mm")
    table = pd.read_parquet(run / "results/default/coefficients.parquet")
    row("pairs with an SE", dict(table[table.term == "Intercept"].groupby("method").se.count()))


def _whole_brain(folder, path):
    """Schaefer's cortex, and the subcortical structures in pieces. Returns a scan's own axis."""
    models = nib.load(folder / "one_volume_91k.dtseries.nii").header.get_axis(1)
    cortex = read_surface_labels(next(folder.glob("*.dlabel.nii"))).labels
    places = models.vertex + 32492 * np.char.endswith(models.name, "CORTEX_RIGHT")
    pieces = np.char.add(models.name, (np.arange(len(models)) // 1500).astype(str))
    inner = 201 + np.unique(pieces, return_inverse=True)[1]
    sheets.save_dlabel(path, np.where(models.surface_mask, cortex[places], inner), models)
    return models


def long_scan(folder, work, meshes):
    """One scan of HCP's size, every row of which is in a region."""
    models, rng = _whole_brain(folder, work / "all.dlabel.nii"), np.random.default_rng(0)
    series = rng.standard_normal((1200, len(models)), dtype="f4")
    sheets.save_dtseries(work / "long.dtseries.nii", series, models)
    sheets.save_gifti_pair(work / "long_hemi-L.func.gii", series[:, :64984])
    motion = pd.DataFrame(rng.normal(0, 0.02, (1200, 6)).cumsum(axis=0))
    motion[[0, 1, 2]] /= 50  # FSL has the turns first, in radians
    motion.to_csv(work / "long.par", sep=" ", header=False, index=False, float_format="%.5f")
    for scan in ("long.dtseries.nii", "long_hemi-L.func.gii"):
        sheets.write_manifest([scan], work / "long.csv", confounds="long.par")
        for flags in ((), CLEANING):
            words = work / "long.csv", "--atlas", work / "all.dlabel.nii", *meshes, *flags
            cost = voxfc("extract", *words, "--out", work / "long", "--overwrite", cores=1)
            row(f"`extract {' '.join(flags)}`, {scan}", cost)


def dense_cohort(folder, work, meshes):
    models = nib.load(folder / "one_volume_91k.dtseries.nii").header.get_axis(1)
    dlabel, rng, run = next(folder.glob("*.dlabel.nii")), np.random.default_rng(0), work / "dense"
    places = models.vertex + 32492 * np.char.endswith(models.name, "CORTEX_RIGHT")
    labels = read_surface_labels(dlabel).labels[places]
    scans = [work / f"{k}.dtseries.nii" for k in range(24)]
    for path in scans:
        signals = rng.standard_normal((200, 201)) + rng.standard_normal((200, 1))
        sheets.save_dtseries(
            path, rng.standard_normal((200, len(models))) + signals[:, labels], models
        )
    sheets.write_manifest(scans, work / "dense.csv")
    row(
        "fsLR, `extract`",
        voxfc("extract", work / "dense.csv", "--atlas", dlabel, *meshes, "--out", run),
    )
    words = "regress", run, "--formula=group", "--method=noise-matched", "--overwrite"
    row("`regress`, with the distances", f"{voxfc(*words)}; {_straight(run)}")
    row("`regress`, with those stored", voxfc(*words, "--seed=1"))
    row("`report`", voxfc("report", run))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surface", action="append", default=[], help="an fsLR 32k mesh")
    parser.add_argument("--only", choices=["rest", "long", "dense"], action="append")
    parser.add_argument("--work", type=Path, help="a folder to keep the runs in")
    arguments = parser.parse_args()
    meshes, folder = [f"--surface={path}" for path in arguments.surface], DATA / "surface"
    with tempfile.TemporaryDirectory() as passing:
        work = (arguments.work or Path(passing)).absolute()
        parts = {
            "rest": lambda: real_rest(folder, work),
            "long": lambda: long_scan(folder, work, meshes),
            "dense": lambda: dense_cohort(folder, work, meshes),
        }
        for name in arguments.only or parts:
            parts[name]()


if __name__ == "__main__":
    main()
