"""ABIDE's real region means as a cohort that the commands can read, for the tutorial's figures.

Each region becomes three voxels at its centre, which all hold its mean series. So `roi-mean` gives
what it would on the whole scans, and the methods that need real voxels mean nothing.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.calibration import DATA
from voxfc_cli.simulation.folder import write_image

VOXEL_MM = 5


def covariates_of(people, data=DATA):
    """Return a row of covariates for each of these people, who are named by their FILE_ID."""
    table = pd.read_csv(data / "abide" / "Phenotypic_V1_0b_preprocessed1.csv").set_index("FILE_ID")
    table = table.loc[people]
    columns = {
        "participant_id": table.SUB_ID,
        "site": table.SITE_ID.str.replace(r"_\d$", "", regex=True),
        "diagnosis": table.DX_GROUP.map({1: "autism", 2: "control"}),
        "age": table.AGE_AT_SCAN,
        "sex": table.SEX.map({1: "male", 2: "female"}),
        "mean_fd": table.func_mean_fd,
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def write_cohort(out, data=DATA, every=1):
    """`every` is the step through the people."""
    folder = data / "abide"
    regions = pd.read_csv(folder / "roi_means_cc200_40_regions.tsv", sep="\t")
    places = (regions[["x", "y", "z"]].to_numpy() / VOXEL_MM).round().astype(int)
    corner = places.min(axis=0) - (1, 0, 0)
    affine = nib.affines.from_matvec(VOXEL_MM * np.eye(3), VOXEL_MM * corner)
    atlas = np.zeros(places.max(axis=0) - corner + (2, 1, 1), dtype=int)
    for label, (x, y, z) in zip(regions["index"], places - corner, strict=True):
        atlas[x - 1 : x + 2, y, z] = label
    mask = atlas > 0
    write_image(out / "atlas.nii.gz", atlas[mask][None], mask, affine)
    labels = regions[["index", "name", "network"]].replace("NonCortex", "")
    labels.to_csv(out / "labels.tsv", sep="\t", index=False)
    with np.load(folder / "roi_means_cc200_40.npz") as series:
        people, column = list(series)[::every], np.searchsorted(regions["index"], atlas[mask])
        for person in people:
            write_image(out / f"scans/{person}.nii.gz", series[person][:, column], mask, affine)
    manifest = covariates_of(people, data)
    manifest.insert(1, "bold", [f"scans/{person}.nii.gz" for person in people])
    # Two halves that are alike in site and diagnosis, for an example of replication
    manifest["half"] = manifest.groupby(["site", "diagnosis"]).cumcount() % 2 + 1
    manifest.to_csv(out / "manifest.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    write_cohort(parser.parse_args().out)
