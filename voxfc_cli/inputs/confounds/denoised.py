"""Scans that XCP-D has cleaned already: what it did to them, and which volumes it censored."""

from contextlib import suppress
from dataclasses import dataclass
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

FLAGS = "framewise_displacement"  # XCP-D's heading for its zeros and ones


class Denoising(Record):
    """As far as a scan's sidecar tells. The cut-offs are in Hz."""

    by: str
    regressors: str | None = None
    high_pass: float | None = None
    low_pass: float | None = None
    fwhm_mm: float | None = None


def read_flags(path: Path) -> Array:
    """For each volume that was acquired, whether it is an outlier."""
    table = read_confound_table(path)
    column = next(iter(table.columns)) if len(table.columns) == 1 else FLAGS
    table.require(column)
    values = np.array(numbers(table, column))
    for row in np.flatnonzero((values != 0) & (values != 1))[:1]:
        raise VoxfcError(
            f"{path}, line {table.lines[row]}: '{table.columns[column][row]}' is neither 0 nor 1. "
            "Give XCP-D's outliers.tsv, which marks each censored volume with a 1."
        )
    return np.asarray(values == 1)


def _sidecars(scan: Path) -> list[dict[str, Any]]:
    """A smoothed scan's own sidecar has little but the width, so the unsmoothed one's is added."""
    plain = scan.with_name(scan.name.replace("desc-denoisedSmoothed", "desc-denoised"))
    paths = filter(is_readable, dict.fromkeys(map(sidecar_of, (plain, scan))))
    return [read_sidecar(path, "copy it from XCP-D's outputs again") for path in paths]


def sources_of(scan: Path) -> list[str]:
    """The files that its sidecar says it was made from."""
    lists = (facts.get("Sources") for facts in _sidecars(scan))
    return [str(name) for names in lists if isinstance(names, list) for name in names]


def _require_uncensored(scan: Scan, volumes: int) -> None:
    rows = volumes
    with suppress(VoxfcError):  # met again by whatever needs the table
        rows = len(read_confound_table(scan.confounds).lines) if scan.confounds else volumes
    if rows > volumes or any(name.endswith("outliers.tsv") for name in sources_of(scan.bold)):
        raise VoxfcError(
            f"{scan.bold} was censored, going by its sidecar or its table of motion, but the "
            "manifest does not say where. Name its outliers.tsv in the 'outliers' column."
        )


@dataclass(frozen=True)
class Acquisition:
    """The volumes as they were acquired. A file has the censored ones interpolated, or deleted."""

    length: int
    censored: Array
    are_deleted: bool = False

    @classmethod
    def of(cls, scan: Scan, volumes: int) -> "Acquisition":
        if scan.outliers is None:
            if scan.denoised_by:
                _require_uncensored(scan, volumes)
            return cls(volumes, np.empty(0, dtype=int))
        flags = read_flags(scan.outliers)
        if volumes not in (len(flags), len(flags) - flags.sum()):
            raise VoxfcError(
                f"{scan.outliers} has {len(flags)} rows with {counted(flags.sum(), 'outlier')}, "
                f"and {scan.bold} has {volumes} volumes, which is neither all of them nor those "
                "that were kept. Give the table that belongs to this scan."
            )
        return cls(len(flags), np.flatnonzero(flags), volumes < len(flags))

    def stored(self, volumes: Array) -> Array:
        """Where the file has these volumes, none of which is censored."""
        return volumes - np.searchsorted(self.censored, volumes) if self.are_deleted else volumes


def _positive(value: Any) -> float | None:
    with suppress(TypeError, ValueError):
        return float(value) if 0 < float(value) < np.inf else None
    return None


def _cutoffs(facts: dict[str, Any]) -> dict[str, float | None]:
    """Early versions wrote 'Freq Band', and later ones BIDS's SoftwareFilters."""
    band, filters = facts.get("Freq Band"), facts.get("SoftwareFilters")
    found = dict(zip(("high", "low"), band, strict=False)) if isinstance(band, list) else {}
    for name, own in filters.items() if isinstance(filters, dict) else ():
        for key, value in own.items() if isinstance(own, dict) else ():
            for side in ("high", "low"):
                if "cutoff" in key.lower() and f"{side}-pass" in f"{name} {key}".lower():
                    found[side] = value
    return {f"{side}_pass": _positive(value) for side, value in found.items()}


def read_denoising(scan: Scan) -> Denoising | None:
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
    """Refuse to clean twice, and warn where only some of the scans are clean."""
    denoised = [scan for scan in manifest.scans if scan.denoised_by]
    again = [
        flag(k) for k in ("confounds", "detrend", "high_pass", "low_pass") if getattr(settings, k)
    ]
    again += ["--center roi"] * (settings.center == "roi")
    if denoised and again:
        raise VoxfcError(
            f"{manifest.table.path} has scans that {denoised[0].denoised_by} has denoised already "
            f"({some((scan.name for scan in denoised), 2)}), and a second cleaning can put back "
            f"what the first took out. Leave out {some(again)}, or start from the preprocessed "
            "scans."
        )
    text = (
        f"Only {len(denoised):,} of {counted(len(manifest.scans), 'scan')} are marked as denoised, "
        "and the others are not cleaned at all. Treat them all alike."
    )
    return [text] * (0 < len(denoised) < len(manifest.scans))
