"""Filtering series in time and regressing confounds out of them, across censored gaps."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.settings import ExtractSettings


def _filtered(
    values: NDArray[Any], kept: NDArray[Any], tr: float, settings: ExtractSettings
) -> NDArray[Any]:
    """The gaps are bridged for the filter by a cubic spline through the kept volumes.

    nilearn means to do the same, but misses each gap that has a mirror image in the scan.
    """
    from nilearn.signal import butterworth
    from scipy.interpolate import CubicSpline

    rows = kept - kept[0]
    whole = np.empty((rows[-1] + 1, values.shape[1]))
    whole[rows] = values
    if len(gaps := np.setdiff1d(np.arange(len(whole)), rows)):
        whole[gaps] = CubicSpline(rows, np.eye(len(rows)))(gaps) @ values
    cutoffs = {"low_pass": settings.low_pass, "high_pass": settings.high_pass}
    return butterworth(whole, 1 / tr, copy=True, **cutoffs)[rows]


def clean(
    values: NDArray[Any],
    kept: NDArray[Any],
    regressors: NDArray[Any],
    tr: float | None,
    settings: ExtractSettings,
) -> NDArray[Any]:
    """Rows are the volumes `kept`. The censored ones are not passed in, so they cannot leak."""
    from nilearn import signal

    if settings.detrend:  # as a regressor, the trend follows true time across censored gaps
        regressors = np.column_stack([regressors, kept])
    values, regressors = values - values.mean(axis=0), regressors - regressors.mean(axis=0)
    if settings.filters and tr:
        # The regressors are filtered too, or regressing would put the stop band back in.
        both = _filtered(np.column_stack([values, regressors]), kept, tr, settings)
        values, regressors = np.split(both, [values.shape[1]], axis=1)
    if not regressors.shape[1]:
        return values
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return signal.clean(
            values, detrend=False, standardize=None, confounds=regressors, filter=False, t_r=None
        )
