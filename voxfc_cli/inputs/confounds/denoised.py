"""Read what XCP-D did to the scans that it has cleaned, and which volumes it censored."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, gathered, some
from voxfc_cli.inputs.bids import SERIES_ENDING, acquisition
from voxfc_cli.inputs.confounds.reading import DISPLACEMENT, read_confound_table, remarks_on
from voxfc_cli.inputs.images.sidecars import read_sidecar, sidecar_of
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.sources import is_readable
from voxfc_cli.inputs.tables import numbers
from voxfc_cli.records import Record
from voxfc_cli.settings import ExtractSettings, flag

# XCP-D's heading for all that it censored, in the versions that censor more than high motion.
ALL_OUTLIERS = "denoising"
DENOISED_NAME = re.compile(r"sub-[\w+-]*(_desc-denoised[\w+.-]*|_timeseries\.tsv)$")


class Denoising(Record):
    """What an earlier pipeline did to a scan, as far as its sidecar tells.

    Attributes:
        by: The pipeline, with its version if that is known.
        regressors: Its name for the set of confounds that it regressed out, such as 36P.
        high_pass: The lower cut-off of its filter in Hz.
        low_pass: The upper cut-off in Hz.
        fwhm_mm: The width of its smoothing.
    """

    by: str
    regressors: str | None = None
    high_pass: float | None = None
    low_pass: float | None = None
    fwhm_mm: float | None = None


def read_outliers(path: Path) -> Array:
    """Return whether each volume that was acquired is an outlier."""
    table = read_confound_table(path)
    column = ALL_OUTLIERS if ALL_OUTLIERS in table.columns else DISPLACEMENT
    if len(table.headings) == 1:
        column = table.headings[0]
    table.require(column)
    values = np.array(numbers(table, column))
    if (is_odd := (values != 0) & (values != 1)).any():
        row = is_odd.argmax()
        raise VoxfcError(
            f"{path}, line {table.lines[row]}: '{table.columns[column][row]}' is neither 0 nor 1. "
            "Give XCP-D's outliers.tsv, which marks each censored volume with a 1."
        )
    return np.asarray(values == 1)


def _sidecars(scan: Path) -> list[dict[str, Any]]:
    """Return a file's sidecar, and before it the unsmoothed scan's, which says much more."""
    plain = [sidecar_of(scan.with_name(scan.name.replace("denoisedSmoothed", "denoised")))]
    if scan.name.endswith(SERIES_ENDING):
        beside = sorted(scan.parent.glob("*_desc-denoised_bold.json"))
        plain = [k for k in beside if acquisition(k.stem) == acquisition(scan.name)][:1]
    paths = filter(is_readable, dict.fromkeys([*plain, sidecar_of(scan)]))
    return [read_sidecar(path, "copy it from XCP-D's outputs again") for path in paths]


def sources_of(scan: Path) -> list[str]:
    """Return the files that a scan was made from, according to its sidecars."""
    lists = (facts.get("Sources") for facts in _sidecars(scan))
    return [str(name) for names in lists if isinstance(names, list) for name in names]


def joined_from(scan: Path) -> list[str]:
    """Return the names of the runs that a scan joins, according to its sidecars."""
    names = [found[0] for found in map(DENOISED_NAME.search, sources_of(scan)) if found]
    return [name for name in names if acquisition(name) != acquisition(scan.name)]


def _require_uncensored(scan: Scan, volumes: int) -> None:
    """Raise `VoxfcError` if a scan's sidecar or table of motion shows that it was censored."""
    rows = volumes
    with suppress(VoxfcError):  # met again by whatever needs the table
        rows = len(read_confound_table(scan.confounds).lines) if scan.confounds else volumes
    if rows > volumes or any(name.endswith("outliers.tsv") for name in sources_of(scan.bold)):
        raise VoxfcError(
            f"{scan.bold} was censored, going by its sidecar or its table of motion, but the "
            "manifest does not say where. Name its outliers.tsv in the 'outliers' column."
        )


@dataclass(frozen=True)
class Censoring:
    """The volumes that an earlier pipeline censored, among all that were acquired.

    Attributes:
        length: How many volumes were acquired.
        censored: The censored volumes, counted from 0, in rising order.
        are_deleted: Whether the file lacks them. Otherwise it has them interpolated.
    """

    length: int
    censored: Array
    are_deleted: bool = False

    @classmethod
    def of(cls, scan: Scan, volumes: int) -> "Censoring":
        """Return the censoring of a scan whose file has this many volumes."""
        if scan.outliers is None:
            if scan.denoised_by:
                _require_uncensored(scan, volumes)
            return cls(volumes, np.empty(0, dtype=int))
        flags = read_outliers(scan.outliers)
        if volumes not in (len(flags), len(flags) - flags.sum()):
            raise VoxfcError(
                f"{scan.outliers} has {len(flags)} rows with {counted(flags.sum(), 'outlier')}, "
                f"and {scan.bold} has {volumes} volumes, which is neither all of them nor those "
                "that were kept. Give the table that belongs to this scan."
            )
        return cls(len(flags), np.flatnonzero(flags), volumes < len(flags))

    def stored(self, volumes: Array) -> Array:
        """Return where the file has these acquired volumes, none of which may be censored."""
        return volumes - np.searchsorted(self.censored, volumes) if self.are_deleted else volumes


def _positive(value: Any) -> float | None:
    """Return a sidecar's value as a positive, finite number, or None if it is not one."""
    with suppress(TypeError, ValueError):
        return float(value) if 0 < float(value) < np.inf else None
    return None


def _entries(value: Any, keys: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value in nested dictionaries, with the letters of all the keys that lead to it."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _entries(inner, keys + re.sub("[^a-z]", "", key.lower()))
    else:
        yield keys, value


def _cutoffs(facts: dict[str, Any]) -> dict[str, float | None]:
    """Return the filter's cut-offs, from an early 'Freq Band' or from BIDS's SoftwareFilters.

    BIDS leaves the keys below SoftwareFilters free, so their case and punctuation are ignored.

    >>> _cutoffs({"SoftwareFilters": {"LowpassFilter": {"Cut-off": "0.1 Hz", "Order": 2}}})
    {'low_pass': 0.1}
    """
    found: dict[str, Any] = {}
    filters = {key: facts.get(key) for key in ("Freq Band", "SoftwareFilters")}
    for keys, value in _entries(filters):
        if not re.search(r"(cutoffs?|freq(uency|uencies)?|hz|pass|passfilter|band)$", keys):
            continue  # such as the filter's order
        if isinstance(value, list) and re.search("freqband|bandpass", keys):
            found |= dict(zip(("high", "low"), value, strict=False))
        elif sides := re.findall("(high|low)pass", keys):
            found[sides[-1]] = str(value).lower().removesuffix("hz")
    return {f"{side}_pass": _positive(value) for side, value in found.items()}


def _facts(scan: Path) -> dict[str, Any]:
    """Return what the sidecars say of a scan. That of joined runs is only in the runs' own."""
    files = [*map(scan.with_name, joined_from(scan)), scan]
    stated = (item for file in files for own in _sidecars(file) for item in own.items())
    return {key: value for key, value in stated if value is not None}


def stated_tr(scan: Path) -> str | None:
    """Return the repetition time in seconds that the sidecars give a scan, as a manifest's cell."""
    with suppress(VoxfcError):  # met again when the scan is extracted
        if tr := _positive(_facts(scan).get("RepetitionTime")):
            return f"{tr:g}"
    return None


def read_denoising(scan: Scan) -> Denoising | None:
    """Return what an earlier pipeline did to a scan, or None if the manifest names none."""
    if not scan.denoised_by:
        return None
    facts = _facts(scan.bold)
    regressors = facts.get("NuisanceParameters") or facts.get("nuisance parameters")
    return Denoising(
        by=scan.denoised_by,
        regressors=regressors if isinstance(regressors, str) else None,
        fwhm_mm=_positive(facts.get("FWHM")),
        **_cutoffs(facts),
    )


def _shows_its_filter(scan: Scan) -> bool:
    """Return whether the sidecars give a scan's cut-offs, or show that it was not filtered."""
    try:
        facts = _facts(scan.bold)
    except VoxfcError:  # met again when the scan is extracted
        return True
    if facts.get("SoftwareFilters") not in (None, {}, "n/a"):
        return any(_cutoffs(facts).values())
    return "RepetitionTime" in facts or "Freq Band" in facts  # joined runs' sidecars have neither


def _doubts(scans: list[Scan], settings: ExtractSettings) -> list[str]:
    """Return warnings about what the files of these denoised scans leave unsaid."""
    warnings = []
    if scans and not scans[0].is_series and not any(map(_shows_its_filter, scans)):
        warnings.append(
            f"No sidecar shows how {scans[0].denoised_by} filtered the scans. XCP-D applies a "
            "low-pass unless told otherwise. If there was one, do not read latent or full-mle."
        )
    tables = {scan.name: scan.confounds for scan in scans if scan.confounds}
    filtered = [path for path in tables.values() if path.name.endswith("desc-filtered_motion.tsv")]
    with suppress(VoxfcError):  # met again by whatever needs the table
        if filtered and f"{DISPLACEMENT}_filtered" not in read_confound_table(filtered[0]).columns:
            warnings.append(
                f"{some((path.name for path in filtered), 2)}: XCP-D filtered the motion before it "
                "computed this displacement, which makes it smaller than fMRIPrep's. Choose "
                "--censor-fd and --max-mean-fd for filtered displacement, and report it as such."
            )
    if settings.reads_confounds:  # each scan then gets its own remarks
        return warnings
    others = {name: path for name, path in tables.items() if not path.name.endswith("_motion.tsv")}
    return warnings + gathered((k, text) for k, path in others.items() for text in remarks_on(path))


def check_denoised(manifest: Manifest, settings: ExtractSettings) -> list[str]:
    """Raise `VoxfcError` if scans would be cleaned twice, and return any doubts about them."""
    denoised = [scan for scan in manifest.scans if scan.denoised_by]
    if denoised and settings.condition:
        raise VoxfcError(
            f"{manifest.table.path} has scans that {denoised[0].denoised_by} has denoised already "
            f"({some((scan.name for scan in denoised), 2)}), but --condition must regress out the "
            "task's response together with the confounds, and needs every volume that the events "
            "were timed by. Start from the preprocessed scans, with `voxfc manifest fmriprep`."
        )
    steps = ("confounds", "detrend", "high_pass", "low_pass")
    again = [flag(step) for step in steps if getattr(settings, step)]
    if settings.center == "roi":
        again.append("--center roi")
    if denoised and again:
        raise VoxfcError(
            f"{manifest.table.path} has scans that {denoised[0].denoised_by} has denoised already "
            f"({some((scan.name for scan in denoised), 2)}), and a second cleaning can put back "
            f"what the first took out. Leave out {some(again)}, or start from the preprocessed "
            "scans."
        )
    warnings = _doubts(denoised, settings)
    if 0 < len(denoised) < len(manifest.scans):
        warnings.append(
            f"Only {len(denoised):,} of {counted(len(manifest.scans), 'scan')} are marked as "
            "denoised, and the others are not cleaned at all. Treat them all alike."
        )
    return warnings
