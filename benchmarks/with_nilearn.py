"""From scans to a table of all pairs, as a user of nilearn would do it on two cores.

It is given the atlas on the scans' grid, and tests diagnosis alone, with the other terms as
confounds.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn.connectome import ConnectivityMeasure
from nilearn.maskers import NiftiLabelsMasker
from nilearn.mass_univariate import permuted_ols

JOBS, PERMUTATIONS, DISCARDED = 2, 5000, 10


def region_means(atlas, scans):
    masker = NiftiLabelsMasker(atlas).fit()
    return [masker.transform(scan)[DISCARDED:] for scan in scans]


def main(cohort, out):
    people = pd.read_csv(cohort / "manifest.csv")
    shares = np.array_split([str(cohort / name) for name in people.bold], JOBS)
    parts = Parallel(JOBS)(delayed(region_means)(cohort / "atlas.nii.gz", s) for s in shares)
    series = [values for part in parts for values in part]
    matrices = ConnectivityMeasure(kind="correlation").fit_transform(series)
    a, b = np.triu_indices(matrices.shape[1], 1)
    design = pd.get_dummies(
        people[["age", "sex", "site", "diagnosis"]], drop_first=True, dtype=float
    )
    found = permuted_ols(
        design.iloc[:, -1:].to_numpy(),
        np.arctanh(matrices[:, a, b]),
        design.iloc[:, :-1].to_numpy(),
        n_perm=PERMUTATIONS,
        random_state=0,
        n_jobs=JOBS,
        output_type="dict",
    )
    table = {"a": a, "b": b, "t": found["t"][0], "p_fwer": 10 ** -found["logp_max_t"][0]}
    pd.DataFrame(table).to_csv(out, sep="\t", index=False)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
