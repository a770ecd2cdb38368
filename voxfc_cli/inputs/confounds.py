"""Confound tables as fMRIPrep writes them: what to regress out, what to censor, and cleaning."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import Table, column_name, read_table
from voxfc_cli.inputs.values import numbers
from voxfc_cli.settings import ExtractSettings

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
# A name that ends in * is a prefix, and may match nothing: a short run has no cosines.
SETS = {
    "motion": MOTION,
    "motion24": [name + ending for name in MOTION for ending in EXPANSIONS],
    "wm_csf": ["white_matter", "csf"],
    "cosine": ["cosine*"],
    "acompcor": [f"a_comp_cor_{number:02d}" for number in range(6)],
}
SETS["simple"] = SETS["cosine"] + SETS["motion24"] + SETS["wm_csf"]
SETS["compcor"] = SETS["cosine"] + SETS["motion24"] + SETS["acompcor"]


@dataclass(frozen=True)
class Confounds:
    """Volumes × regressors, and which volumes are censored."""

    regressors: NDArray[Any]
    censored: NDArray[Any]


def _columns(table: Table, names: list[str]) -> NDArray[Any]:
    """The named columns. Only the first row may be n/a, and it takes the second's value."""
    found = []
    for name in names:
        if not name.endswith("*"):
            table.require(name)
        found += (
            [c for c in table.columns if c.startswith(name[:-1])] if name.endswith("*") else [name]
        )
    found = list(dict.fromkeys(found))
    values = (
        np.array([numbers(table, name) for name in found]).reshape(len(found), len(table.lines)).T
    )
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    for row, column in np.argwhere(~np.isfinite(values[1:]))[:1]:
        raise VoxfcError(
            f"{table.path}, line {table.lines[row + 1]}: '{found[column]}' has no value. Fill it "
            "in, or choose other confounds."
        )
    return values


def read_confounds(path: Path, volumes: int, settings: ExtractSettings) -> Confounds:
    asked = [column_name(text) for text in settings.confounds]
    names = [name for text in asked for name in SETS.get(text, [text])]
    table = read_table(path)
    if len(table.lines) != volumes:
        raise VoxfcError(
            f"{path} has {len(table.lines)} rows for a scan of {volumes} volumes. Give the table "
            "that belongs to this scan, with a header and one row per volume."
        )
    flags = ["non_steady_state*", *["motion_outlier*"] * settings.censor_outliers]
    censored = (_columns(table, flags) != 0).any(axis=1)
    if settings.censor_fd:
        censored[1:] |= _columns(table, ["framewise_displacement"])[1:, 0] > settings.censor_fd
    return Confounds(_columns(table, names), censored)


def clean(
    values: NDArray[Any],
    kept: NDArray[Any],
    regressors: NDArray[Any],
    tr: float | None,
    settings: ExtractSettings,
) -> NDArray[Any]:
    """Filter and regress consecutive volumes through nilearn, and return the rows `kept`."""
    from nilearn import signal

    if settings.detrend:  # as a regressor, the trend follows true time across censored gaps
        regressors = np.column_stack([regressors, np.arange(len(values))])
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return signal.clean(
            values - values[kept].mean(axis=0),
            detrend=False,
            standardize=None,
            sample_mask=kept if len(kept) < len(values) else None,
            confounds=regressors if regressors.shape[1] else None,
            filter="butterworth" if settings.filters else False,
            low_pass=settings.low_pass,
            high_pass=settings.high_pass,
            t_r=tr if settings.filters else None,
        )
