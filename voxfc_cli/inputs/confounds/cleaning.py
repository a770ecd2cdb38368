"""fMRIPrep's CompCor components: which mask each is from, and their tie to the cosines.

Which columns of a scan's confounds table to regress out, and which volumes to censor.

Filtering series in time and regressing confounds out of them, across censored gaps.
"""

import os
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.confounds.reading import (
    MOTION,
    is_unnamed,
    marks_unsteady_volumes,
    present_name,
    read_confound_table,
)
from voxfc_cli.inputs.images.sidecars import read_sidecar, sidecar_of
from voxfc_cli.inputs.tables import Table, numbers
from voxfc_cli.settings import ExtractSettings

COMPONENTS = 6
COSINE_HZ = 1 / 128  # the highest frequency that fMRIPrep's cosines take out


def is_component(name: str) -> bool:
    return bool(re.fullmatch(r"([acwt]_comp_cor|edge_comp)_\d+", name))


def _masks(table: Path) -> dict[str, str]:
    """The mask of each component that the table's sidecar describes."""
    sidecar = sidecar_of(table)
    if not os.path.lexists(sidecar):
        return {}
    described = read_sidecar(sidecar, "choose confounds other than CompCor's").items()
    return {k: str(v["Mask"]) for k, v in described if isinstance(v, dict) and v.get("Mask")}


def anatomical_components(table: Table) -> tuple[list[str], list[str]]:
    """The leading components of the combined white-matter and CSF mask, and any warnings.

    fMRIPrep 20.2 numbers those of all three masks in one series, with CSF first.
    """
    names = [name for name in table.columns if re.fullmatch(r"a_comp_cor_\d+", name)]
    names.sort(key=lambda name: int(name.rpartition("_")[2]))
    if not names:
        raise VoxfcError(
            f"{table.path} has no a_comp_cor columns. Give fMRIPrep's own table, or use "
            "--confounds wm_csf or simple."
        )
    masks, warnings = _masks(table.path), []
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
    return names[:COMPONENTS], warnings


def single_masks(table: Table, names: list[str]) -> list[str]:
    """A warning if a_comp_cor columns that were chosen by name are all from one tissue."""
    chosen = [name for name in names if name.startswith("a_comp_cor_")]
    masks = _masks(table.path) if chosen else {}
    found = {masks.get(name, "combined") for name in chosen}
    if len(found) != 1 or (mask := found.pop()).casefold() == "combined":
        return []
    return [
        f"the a_comp_cor columns named are of the {mask} mask alone. --confounds acompcor takes "
        "those of the combined mask"
    ]


def with_one_high_pass(
    table: Table, names: list[str], wants_cosines: bool, high_pass: float | None
) -> tuple[list[str], list[str]]:
    """The columns to regress out under fMRIPrep's two rules, and warnings where those applied.

    Its components come from high-passed data, so they need the cosines or a filter. And the
    cosines are a high-pass, so they must not meet a second one.
    """
    cosines = [name for name in table.columns if name.startswith("cosine")]
    has_cosines, has_components = set(names) & set(cosines), any(map(is_component, names))
    if high_pass:
        warnings = [
            "the cosine columns were left out, because --high-pass does their work and the two "
            "must not be joined"
        ] * bool(has_cosines)
        warnings += [
            f"--high-pass leaves in drift up to {COSINE_HZ:.2g} Hz that the cosine columns would "
            "take out. Raise it, or drop it"
        ] * bool(high_pass < 0.99 * COSINE_HZ and (has_cosines or has_components))
        return [name for name in names if name not in cosines], warnings
    if not cosines:
        return names, [
            "the confounds table has no cosine columns, so slow drift stays in. Unless the run "
            "is under two minutes long, add --high-pass 0.008"
        ] * (wants_cosines or has_components)
    if has_components and (added := [name for name in cosines if name not in names]):
        return names + added, [
            "the cosine columns were regressed out too, because CompCor's components come from "
            "high-passed data and need them"
        ]
    return names, []


EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
COSINES, UNSTEADY, OUTLIERS = "cosine*", "non_steady_state*", "motion_outlier*"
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
    """The volumes that censoring leaves, and the regressors of those volumes alone."""

    kept: Array
    regressors: Array
    names: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def none(cls, window: Array, *warnings: str) -> "Confounds":
        return cls(window, np.empty((len(window), 0)), [], list(warnings))


def asked_for(settings: ExtractSettings) -> list[str]:
    """Columns, patterns and 'acompcor', with the other sets written out."""
    asked = map(present_name, settings.confounds)
    return list(dict.fromkeys(name for text in asked for name in SETS.get(text, [text])))


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _matching(table: Table, pattern: str) -> list[str]:
    return [name for name in table.columns if fnmatchcase(name, pattern.replace("[", "[[]"))]


def _is_occasional(pattern: str) -> bool:
    """fMRIPrep writes these columns only for runs that need them."""
    return pattern.startswith(("cosine", "non_steady", "motion_outlier"))


def check_patterns(tables: Iterable[Path], settings: ExtractSettings) -> list[str]:
    """Refuse a pattern that matches in no table of a cohort, since it is then a slip."""
    waiting = [text for text in asked_for(settings) if _is_pattern(text) and text != COSINES]
    waiting += [OUTLIERS] * settings.censor_outliers
    table = None
    for path in tables:
        if not waiting:
            break
        with suppress(VoxfcError):  # met again, and recorded, when its scan is read
            table = read_confound_table(path)
            waiting = [text for text in waiting if not _matching(table, text)]
    if table is None:
        return []
    for text in (text for text in waiting if not _is_occasional(text)):
        raise VoxfcError(
            f"--confounds '{text}' matches no column of {table.path}, or of any other scan's "
            f"table. {suggestion(text.strip('*'), table.columns)}"
        )
    return [f"No confounds table has a {text} column, so it has no effect." for text in waiting]


def _values(table: Table, name: str, rows: Array) -> Array:
    """A column in these rows, made from its base if it is a derivative or square that is absent."""
    base, derivative, power = re.fullmatch(r"(.*?)(_derivative1)?(_power2)?", name).groups()  # type: ignore[union-attr]
    if name in table.columns or base not in table.columns:
        _require(table, name)
        return np.array(numbers(table, name, rows=rows))
    values = _values(table, base, rows)
    if derivative:
        values = np.where(rows > 0, values - _values(table, base, np.maximum(rows - 1, 0)), np.nan)
    return values**2 if power else values


def _require(table: Table, name: str) -> None:
    if name not in table.columns and is_unnamed(table):
        raise VoxfcError(
            f"{table.path} has no header, and its name does not show which tool wrote it, so "
            f"'{name}' cannot be found. Add a header, keep the tool's own name (SPM's rp_*.txt, "
            "FSL's *.par, AFNI's *.1D), or regress out every column with --confounds '*'."
        )
    table.require(name)


def _columns(table: Table, names: list[str], rows: Array) -> Array:
    """Rows × columns. Only a scan's first volume may be n/a, and it takes the next row's value."""
    values = np.array([_values(table, name, rows) for name in names]).reshape(len(names), len(rows))
    if len(rows) > 1 and rows[0] == 0:
        values[:, 0] = np.where(np.isnan(values[:, 0]), values[:, 1], values[:, 0])
    for column, row in np.argwhere(~np.isfinite(values))[-1:]:
        raise VoxfcError(
            f"{table.path}, line {table.lines[rows[row]]}: '{names[column]}' has no value. Fill "
            "it in, or choose other confounds."
        )
    return values.T


def _uncensored(table: Table, window: Array, settings: ExtractSettings) -> Array:
    """A volume goes if any measure flags it. Only then may another measure lack a value there."""
    flags = _matching(table, UNSTEADY) + _matching(table, OUTLIERS) * settings.censor_outliers
    flagged = [np.abs(_values(table, name, window)) > 0 for name in flags]
    if settings.censor_fd:
        moved = _values(table, "framewise_displacement", window) > settings.censor_fd
        flagged.append(moved & (window > 0))
        flags.append("framewise_displacement")
    kept = window[~np.any([np.zeros(len(window), dtype=bool), *flagged], axis=0)]
    _columns(table, flags, kept[kept > 0])
    return kept


def _choose(table: Table, settings: ExtractSettings) -> tuple[list[str], list[str]]:
    """The columns to regress out, and warnings where they are not simply those asked for."""
    asked, warnings = asked_for(settings), []
    names: list[str] = []
    if is_unnamed(table) and len(table.columns) == len(MOTION):
        # As a set, the six do the same in any order and unit.
        plain = dict(zip(MOTION, table.columns, strict=True))
        for ending in (e for e in EXPANSIONS if {name + e for name in MOTION} <= set(asked)):
            renamed = {name + ending: column + ending for name, column in plain.items()}
            asked = [renamed.get(text, text) for text in asked]
            warnings = ["the six columns of its confounds file were taken to be motion"]
    for text in asked:
        if text == "acompcor":
            found, doubts = anatomical_components(table)
        elif _is_pattern(text):
            found = _matching(table, text)
            if text == "*" and "column_1" in found:
                found = _matching(table, "column_*")
            doubts = [f"no column matches '{text}'"] * (not found and not _is_occasional(text))
        else:
            found, doubts = [text], []
        names, warnings = names + found, warnings + doubts
    if "acompcor" not in asked:
        warnings += single_masks(table, names)
    names, doubts = with_one_high_pass(
        table, list(dict.fromkeys(names)), COSINES in asked, settings.high_pass
    )
    return names, warnings + doubts


def _read(path: Path, volumes: int, window: Array, settings: ExtractSettings) -> Confounds:
    table = read_confound_table(path)
    if len(table.lines) != volumes:
        raise VoxfcError(
            f"{path} has {len(table.lines)} rows for a scan of {volumes} volumes. Give the table "
            "that belongs to this scan, with one row per volume."
        )
    kept, (names, warnings) = _uncensored(table, window, settings), _choose(table, settings)
    values = _columns(table, names, kept)
    return Confounds(kept, values[:, (values != values[:1]).any(axis=0)], names, warnings)


def read_confounds(path: Path, volumes: int, window: Array, settings: ExtractSettings) -> Confounds:
    """Non-steady-state volumes are censored even if the settings ask nothing of the table."""
    if settings.reads_confounds:
        return _read(path, volumes, window, settings)
    unused = (
        "nothing in the confounds table is regressed out. Unless the scan is denoised already, "
        f"add --confounds ({some(SETS)} or a column)"
    )
    try:
        if not marks_unsteady_volumes(path):
            return Confounds.none(window, unused)
        return Confounds.none(_read(path, volumes, window, settings).kept, unused)
    except VoxfcError as error:
        cause = str(error).rstrip(".")
        return Confounds.none(window, f"its non-steady-state volumes are unknown, because {cause}")


def _filtered(values: Array, kept: Array, tr: float, settings: ExtractSettings) -> Array:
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
    values: Array,
    kept: Array,
    regressors: Array,
    tr: float | None,
    settings: ExtractSettings,
) -> Array:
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
