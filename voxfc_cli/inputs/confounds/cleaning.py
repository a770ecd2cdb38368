"""Clean a scan's series as the settings ask.

`read_confounds` chooses from the confounds table which volumes to censor and which columns to
regress out. `clean` then filters and regresses, across the gaps that censoring leaves.
"""

import os
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.confounds.reading import (
    DISPLACEMENT,
    ConfoundTable,
    current_name,
    marks_unsteady_volumes,
    read_confound_table,
    remarks_on,
)
from voxfc_cli.inputs.confounds.realignment import MOTION
from voxfc_cli.inputs.images.sidecars import read_sidecar, sidecar_of
from voxfc_cli.inputs.tables import numbers
from voxfc_cli.settings import GLOBAL_SIGNAL, ExtractSettings

COMPONENTS = 6  # how many aCompCor components are regressed out
COMPONENT_NAME = re.compile(r"([acwt]_comp_cor|edge_comp)_\d+")
COSINE_HZ = 1 / 128  # the highest frequency that fMRIPrep's cosines take out
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
COSINES, UNSTEADY, OUTLIERS = "cosine*", "non_steady_state*", "motion_outlier*"
# fMRIPrep writes the columns that start like this only for runs that need them.
OCCASIONAL = ("cosine", "non_steady", "motion_outlier")
SETS = {
    "motion": MOTION,
    "motion24": [name + ending for name in MOTION for ending in EXPANSIONS],
    "wm_csf": ["white_matter", "csf"],
    "cosine": [COSINES],
}
SETS["simple"] = SETS["cosine"] + SETS["motion24"] + SETS["wm_csf"]
SETS["compcor"] = SETS["cosine"] + SETS["motion24"] + ["acompcor"]


@dataclass(frozen=True)
class Confounds:
    """The volumes that censoring leaves, and the regressors of those volumes alone.

    Attributes:
        kept: The volumes, numbered from 0 as they were acquired.
        regressors: Kept volumes × regressors, without those that are constant.
        names: The columns that were chosen, constant or not.
        warnings: Where these are not simply what was asked for.
        lacks_global_signal: Whether `names` has the global signal and no table gave it, so that it
            is still to be computed and added to `regressors`.
    """

    kept: Array
    regressors: Array
    names: list[str]
    warnings: list[str]
    lacks_global_signal: bool = False

    @classmethod
    def none(cls, kept: Array, *warnings: str) -> "Confounds":
        """Return these volumes with nothing to regress out."""
        return cls(kept, np.empty((len(kept), 0)), [], list(warnings))


def asked_for(settings: ExtractSettings) -> list[str]:
    """Return the columns and patterns in `--confounds`, with all sets but 'acompcor' expanded."""
    asked = map(current_name, settings.confounds)
    return list(dict.fromkeys(name for text in asked for name in SETS.get(text, [text])))


def without_table(scan: Path, kept: Array, settings: ExtractSettings) -> Confounds:
    """Return the confounds of a scan that has no table. Raise `VoxfcError` if it needs one."""
    names = asked_for(settings)
    if settings.censor_fd or settings.censor_outliers or set(names) - {GLOBAL_SIGNAL}:
        raise VoxfcError(f"{scan} has no confounds table. Name it in the 'confounds' column.")
    return replace(Confounds.none(kept), names=names, lacks_global_signal=bool(names))


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _matching(table: ConfoundTable, pattern: str) -> list[str]:
    """Return the columns that match a pattern, in which only * and ? are special.

    A column's further names count only if no heading matches, so that none is taken twice.
    """
    pattern = pattern.replace("[", "[[]")
    by_heading = [name for name in table.headings if fnmatchcase(name, pattern)]
    return by_heading or [name for name in table.columns if fnmatchcase(name, pattern)]


def check_patterns(tables: Iterable[Path], settings: ExtractSettings) -> list[str]:
    """Raise `VoxfcError` if a pattern matches in none of a cohort's tables, as it is then a slip.

    Returns:
        Warnings for such patterns of columns that fMRIPrep writes only when they are needed.
    """
    waiting = [text for text in asked_for(settings) if _is_pattern(text) and text != COSINES]
    if settings.censor_outliers:
        waiting.append(OUTLIERS)
    table = None
    for path in tables:
        if not waiting:
            break
        with suppress(VoxfcError):  # met again, and recorded, when its scan is read
            table = read_confound_table(path)
            waiting = [text for text in waiting if not _matching(table, text)]
    if table is None:
        return []
    if slips := [text for text in waiting if not text.startswith(OCCASIONAL)]:
        raise VoxfcError(
            f"--confounds '{slips[0]}' matches no column of {table.path}, or of any other scan's "
            f"table. {suggestion(slips[0].strip('*'), table.columns)}"
        )
    return [f"No confounds table has a {text} column, so it has no effect." for text in waiting]


def _lack_of_motion(table: ConfoundTable, name: str) -> str:
    """Say why a file of bare numbers does not give this measure of motion, and what to do."""
    cause = "its name and columns are not those of a known tool's file of motion"
    if table.remarks:
        cause = table.remarks[0].replace("its confounds file", "it")
    elif not table.is_unnamed:
        cause = f"the comment that was taken for its header names {some(table.headings)}"
    if set(MOTION) <= set(table.columns):  # only the unit is unknown, and the remark says so
        return f"{table.path} gives no '{name}': {cause}."
    return (
        f"{table.path} has no header that shows '{name}', and {cause}. If it holds motion, put a "
        f"comment just above the numbers that names all {len(table.headings)} columns in their "
        f"order and gives the unit, as in '# {' '.join(MOTION)} (radians)'. To regress out every "
        "column without censoring by motion, use --confounds '*'."
    )


def _values(table: ConfoundTable, name: str, rows: Array) -> Array:
    """Return a column in these rows. An absent derivative or square is made from its base."""
    if name in table.columns:
        return np.array(numbers(table, name, rows=rows))
    unsquared = name.removesuffix("_power2")
    base = unsquared.removesuffix("_derivative1")
    if base not in table.columns:
        if table.is_bare and base in (*MOTION, DISPLACEMENT):
            raise VoxfcError(_lack_of_motion(table, name))
        table.require(name)
    values = _values(table, base, rows)
    if base != unsquared:
        values = np.where(rows > 0, values - _values(table, base, np.maximum(rows - 1, 0)), np.nan)
    return values if name == unsquared else values**2


def _columns(table: ConfoundTable, names: list[str], rows: Array) -> Array:
    """Return rows × columns. Only volume 0 may lack a value, and it takes the next row's."""
    values = np.array([_values(table, name, rows) for name in names]).reshape(len(names), len(rows))
    if len(rows) > 1 and rows[0] == 0:
        values[:, 0] = np.where(np.isnan(values[:, 0]), values[:, 1], values[:, 0])
    if not np.isfinite(values).all():
        column, row = np.argwhere(~np.isfinite(values))[-1]
        raise VoxfcError(
            f"{table.path}, line {table.lines[rows[row]]}: '{names[column]}' has no value. Fill "
            "it in, or choose other confounds."
        )
    return values.T


def _uncensored(table: ConfoundTable, window: Array, settings: ExtractSettings) -> Array:
    """Return the volumes that no measure flags. Every measure must have a value at those."""
    measures = _matching(table, UNSTEADY)
    if settings.censor_outliers:
        measures += _matching(table, OUTLIERS)
    is_flagged = np.zeros(len(window), dtype=bool)
    for name in measures:
        is_flagged |= np.abs(_values(table, name, window)) > 0
    if settings.censor_fd:
        moved = _values(table, DISPLACEMENT, window) > settings.censor_fd
        is_flagged |= moved & (window > 0)
        measures.append(DISPLACEMENT)
    kept = window[~is_flagged]
    _columns(table, measures, kept[kept > 0])  # raises if a value is missing
    return kept


def _masks(table: Path) -> dict[str, str]:
    """Return the mask of each CompCor component that the table's sidecar describes."""
    sidecar = sidecar_of(table)
    if not os.path.lexists(sidecar):
        return {}
    described = read_sidecar(sidecar, "choose confounds other than CompCor's").items()
    return {k: str(v["Mask"]) for k, v in described if isinstance(v, dict) and v.get("Mask")}


def _anatomical_components(table: ConfoundTable, warnings: list[str]) -> list[str]:
    """Return the leading components of the combined white-matter and CSF mask.

    fMRIPrep 20.2 numbers those of all three masks in one series, with CSF first. Any doubts are
    added to `warnings`.
    """
    names = [name for name in table.columns if re.fullmatch(r"a_comp_cor_\d+", name)]
    names.sort(key=lambda name: int(name.rpartition("_")[2]))
    if not names:
        raise VoxfcError(
            f"{table.path} has no a_comp_cor columns. Give fMRIPrep's own table, or use "
            "--confounds wm_csf or simple."
        )
    masks = _masks(table.path)
    if described := sorted({masks[name] for name in names if name in masks}):
        names = [name for name in names if masks.get(name, "").casefold() == "combined"]
        if not names:
            raise VoxfcError(
                f"{sidecar_of(table.path)} shows no a_comp_cor column from the combined mask, "
                f"only from {some(described)}. Use --confounds wm_csf or simple for the whole "
                "cohort, or leave this scan out."
            )
    elif not any(name.startswith(("c_comp_cor", "w_comp_cor")) for name in table.columns):
        warnings.append(
            "no JSON file beside the confounds table gives each component's mask, so the first "
            "were taken. From fMRIPrep 20.2 those are of CSF alone: copy the JSON file there"
        )
    if len(names) < COMPONENTS:
        warnings.append(f"only {len(names)} aCompCor components were kept, and all are used")
    return names[:COMPONENTS]


def _single_mask_warning(table: ConfoundTable, names: list[str]) -> list[str]:
    """Return a warning if the a_comp_cor columns among these are all from one tissue."""
    chosen = [name for name in names if name.startswith("a_comp_cor_")]
    masks = _masks(table.path) if chosen else {}
    found = {masks.get(name, "combined") for name in chosen}
    if len(found) != 1 or (mask := found.pop()).casefold() == "combined":
        return []
    return [
        f"the a_comp_cor columns named are of the {mask} mask alone. --confounds acompcor takes "
        "those of the combined mask"
    ]


def _with_one_high_pass(
    table: ConfoundTable, names: list[str], settings: ExtractSettings, warnings: list[str]
) -> list[str]:
    """Return the columns with fMRIPrep's cosines added or removed, and add why to `warnings`.

    CompCor's components come from high-passed data, so they need the cosines or a filter. And the
    cosines are a high-pass, so they must not meet a second one.
    """
    cosines = [name for name in table.columns if name.startswith("cosine")]
    has_cosines = any(name in cosines for name in names)
    has_components = any(map(COMPONENT_NAME.fullmatch, names))
    if settings.high_pass:
        if has_cosines:
            warnings.append(
                "the cosine columns were left out, because --high-pass does their work and the "
                "two must not be joined"
            )
        if settings.high_pass < 0.99 * COSINE_HZ and (has_cosines or has_components):
            warnings.append(
                f"--high-pass leaves in drift up to {COSINE_HZ:.2g} Hz that the cosine columns "
                "would take out. Raise it, or drop it"
            )
        return [name for name in names if name not in cosines]
    if not cosines and (has_components or COSINES in asked_for(settings)):
        warnings.append(
            "the confounds table has no cosine columns, so slow drift stays in. Unless the run "
            "is under two minutes long, add --high-pass 0.008"
        )
    if has_components and (added := [name for name in cosines if name not in names]):
        warnings.append(
            "the cosine columns were regressed out too, because CompCor's components come from "
            "high-passed data and need them"
        )
        return names + added
    return names


def _choose(table: ConfoundTable, settings: ExtractSettings) -> tuple[list[str], list[str]]:
    """Return the columns to regress out, and warnings where they are not simply those asked for."""
    asked, names, warnings = asked_for(settings), [], []
    if table.is_unnamed and len(table.headings) == len(MOTION):
        # As a set, the six do the same in any order and unit.
        plain = dict(zip(MOTION, table.headings, strict=True))
        for ending in EXPANSIONS:
            renamed = {name + ending: column + ending for name, column in plain.items()}
            if set(renamed) <= set(asked):
                asked = [renamed.get(text, text) for text in asked]
                warnings = ["the six columns of its confounds file were taken to be motion"]
    for text in asked:
        if text == "acompcor":
            names += _anatomical_components(table, warnings)
        elif not _is_pattern(text):
            names.append(text)
        elif found := _matching(table, text):
            names += found
        elif not text.startswith(OCCASIONAL):
            warnings.append(f"no column matches '{text}'")
    if "acompcor" not in asked:
        warnings += _single_mask_warning(table, names)
    return _with_one_high_pass(table, list(dict.fromkeys(names)), settings, warnings), warnings


def _read(path: Path, volumes: int, window: Array, settings: ExtractSettings) -> Confounds:
    """Return the confounds in a table, or raise `VoxfcError` if it does not fit the scan."""
    table = read_confound_table(path)
    if len(table.lines) != volumes:
        raise VoxfcError(
            f"{path} has {len(table.lines)} rows for a scan of {volumes} volumes. Give the table "
            "that belongs to this scan, with one row per volume."
        )
    kept = _uncensored(table, window, settings)
    names, warnings = _choose(table, settings)
    is_lacking = GLOBAL_SIGNAL in names and GLOBAL_SIGNAL not in table.columns
    values = _columns(table, [k for k in names if not (is_lacking and k == GLOBAL_SIGNAL)], kept)
    varying = values[:, (values != values[:1]).any(axis=0)]
    return Confounds(kept, varying, names, table.remarks + warnings, is_lacking)


def read_confounds(path: Path, volumes: int, window: Array, settings: ExtractSettings) -> Confounds:
    """Return the volumes to keep and their regressors, from a scan's table of confounds.

    Non-steady-state volumes are censored even if the settings ask nothing of the table. A faulty
    table then gives only a warning. What is assumed of a table of bare numbers is always said,
    since the scan's mean displacement rests on it.

    Args:
        path: The table, with one row for each volume.
        volumes: How many volumes were acquired.
        window: The volumes to choose from, counted from 0, in rising order.
        settings: What to censor and to regress out.
    """
    if settings.reads_confounds:
        return _read(path, volumes, window, settings)
    try:
        if marks_unsteady_volumes(path):
            window = _read(path, volumes, window, settings).kept
    except VoxfcError as error:
        cause = str(error).rstrip(".")
        return Confounds.none(window, f"its non-steady-state volumes are unknown, because {cause}")
    unused = (
        "nothing in the confounds table is regressed out. Unless the scan is denoised already, "
        f"add --confounds ({some(SETS)} or a column)"
    )
    return Confounds.none(window, *remarks_on(path), unused)


def _filtered(values: Array, kept: Array, tr: float, settings: ExtractSettings) -> Array:
    """Return the series filtered, with gaps bridged by a cubic spline through the kept volumes.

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
    values: Array, kept: Array, regressors: Array, tr: float | None, settings: ExtractSettings
) -> Array:
    """Centre and filter series, and regress the confounds out of them.

    The censored volumes are not passed in, so what they hold cannot leak into the result.

    Args:
        values: Kept volumes × voxels.
        kept: The number of each of those volumes as it was acquired.
        regressors: Kept volumes × regressors.
        tr: The repetition time in seconds. Without it nothing is filtered.
        settings: The filter's cut-offs, and whether to take out a linear trend.

    Returns:
        Kept volumes × voxels, in the unit of `values`.
    """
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
