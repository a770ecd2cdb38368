"""Write the test data's real region means as ABIDE's server lays out such series.

They are every fifth region of CC200, for 856 people. The tutorial's real example starts from them.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.calibration import DATA
from voxfc_cli.inputs.datasets.abide import TABLE_NAME, server_path


def covariates_of(people, data=DATA):
    """Return a row of covariates for each of these people, who are named by their FILE_ID."""
    table = pd.read_csv(data / "abide" / TABLE_NAME).set_index("FILE_ID")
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
    out.mkdir(parents=True, exist_ok=True)
    regions.replace("NonCortex", "").to_csv(out / "regions.tsv", sep="\t", index=False)
    shutil.copyfile(folder / TABLE_NAME, out / TABLE_NAME)
    header = "\t".join(f"#{label}" for label in regions["index"])
    with np.load(folder / "roi_means_cc200_40.npz") as series:
        people = list(series)[::every]
        for person in people:
            path = out / server_path("filt_noglobal", person, "rois_cc200")
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(
                path, series[person].astype(float), "%.10g", "\t", header=header, comments=""
            )
    # Two halves that are alike in site and diagnosis, for an example of replication
    rows = covariates_of(people, data)
    rows["half"] = rows.groupby(["site", "diagnosis"]).cumcount() % 2 + 1
    rows[["participant_id", "half"]].to_csv(out / "halves.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    write_cohort(parser.parse_args().out)
