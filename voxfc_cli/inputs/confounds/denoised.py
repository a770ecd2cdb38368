"""Read what XCP-D did to the scans that it has cleaned, and which volumes it censored."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.confounds.reading import read_confound_table
from voxfc_cli.inputs.images.sidecars import read_sidecar, sidecar_of
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.sources import is_readable
from voxfc_cli.inputs.tables import numbers
from voxfc_cli.records import Record
from voxfc_cli.settings import ExtractSettings, flag

OUTLIER_COLUMN = "framewise_displacement"  # XCP-D's heading for its zeros and ones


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


def _read_outliers(path: Path) -> Array:
    """Return whether each volume that was acquired is an outlier."""
    table = read_confound_table(path)
    column = next(iter(table.columns)) if len(table.columns) == 1 else OUTLIER_COLUMN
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
    """Return a scan's sidecar, and before it the unsmoothed scan's, which says much more."""
    plain = scan.with_name(scan.name.replace("desc-denoisedSmoothed", "desc-denoised"))
    paths = filter(is_readable, dict.fromkeys(map(sidecar_of, (plain, scan))))
    return [read_sidecar(path, "copy it from XCP-D's outputs again") for path in paths]


def sources_of(scan: Path) -> list[str]:
    """Return the files that a scan was made from, according to its sidecars."""
    lists = (facts.get("Sources") for facts in _sidecars(scan))
    return [str(name) for names in lists if isinstance(names, list) for name in names]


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
        flags = _read_outliers(scan.outliers)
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


def _cutoffs(facts: dict[str, Any]) -> dict[str, float | None]:
    """Return the filter's cut-offs, from an early 'Freq Band' or from BIDS's SoftwareFilters."""
    band, filters = facts.get("Freq Band"), facts.get("SoftwareFilters")
    found = dict(zip(("high", "low"), band, strict=False)) if isinstance(band, list) else {}
    if isinstance(filters, dict):
        described = {name: own for name, own in filters.items() if isinstance(own, dict)}
        for name, own in described.items():
            for key, side in product(own, ("high", "low")):
                if "cutoff" in key.lower() and f"{side}-pass" in f"{name} {key}".lower():
                    found[side] = own[key]
    return {f"{side}_pass": _positive(value) for side, value in found.items()}


def read_denoising(scan: Scan) -> Denoising | None:
    """Return what an earlier pipeline did to a scan, or None if the manifest names none."""
    if not scan.denoised_by:
        return None
    facts = {key: value for own in _sidecars(scan.bold) for key, value in own.items()}
    regressors = facts.get("NuisanceParameters") or facts.get("nuisance parameters")
    return Denoising(
        by=scan.denoised_by,
        regressors=regressors if isinstance(regressors, str) else None,
        fwhm_mm=_positive(facts.get("FWHM")),
        **_cutoffs(facts),
    )


def check_denoised(manifest: Manifest, settings: ExtractSettings) -> list[str]:
    """Raise `VoxfcError` if scans would be cleaned twice, and warn if only some are denoised."""
    denoised = [scan for scan in manifest.scans if scan.denoised_by]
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
    if len(denoised) in (0, len(manifest.scans)):
        return []
    return [
        f"Only {len(denoised):,} of {counted(len(manifest.scans), 'scan')} are marked as denoised, "
        "and the others are not cleaned at all. Treat them all alike."
    ]
