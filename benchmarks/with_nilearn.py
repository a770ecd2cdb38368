"""The same work as a user of nilearn would do it. Each function returns its time in seconds.

nilearn is given the atlas on the scans' grid, and tests diagnosis alone, with the other terms as
confounds.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn.connectome import ConnectivityMeasure
from nilearn.maskers import NiftiLabelsMasker
from nilearn.mass_univariate import permuted_ols

from benchmarks.measure import timed

PERMUTATIONS, DISCARDED = 5000, 10


def _region_means(atlas, scans):
    masker = NiftiLabelsMasker(atlas, standardize=None).fit()
    return [masker.transform(scan)[DISCARDED:] for scan in scans]


def masker_seconds(atlas, scans, jobs):
    shares = np.array_split(list(map(str, scans)), jobs)
    return timed(Parallel(jobs), (delayed(_region_means)(atlas, own) for own in shares))[0]


def permuted_ols_seconds(matrices, people, jobs):
    """From people × regions × regions of correlations to each pair's t and family-wise p."""
    a, b = np.triu_indices(matrices.shape[1], 1)
    terms = people[["age", "sex", "site", "diagnosis"]]
    design = pd.get_dummies(terms, drop_first=True, dtype=float).to_numpy()
    options = {"n_perm": PERMUTATIONS, "random_state": 0, "n_jobs": jobs, "output_type": "dict"}
    given = design[:, -1:], np.arctanh(matrices[:, a, b]), design[:, :-1]
    return timed(lambda: permuted_ols(*given, **options))[0]


def table_seconds(series, people, jobs):
    """From each scan's region means to the same."""
    seconds, matrices = timed(ConnectivityMeasure(kind="correlation").fit_transform, series)
    return seconds + permuted_ols_seconds(matrices, people, jobs)
