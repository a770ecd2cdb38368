"""The denoised scans in an XCP-D derivatives folder, with their censoring and motion."""

import re
from contextlib import suppress
from pathlib import Path

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.confounds.denoised import sources_of
from voxfc_cli.inputs.datasets.derivatives import (
    Choices,
    Derivative,
    Found,
    find_scans,
    generated_by,
    select,
)
from voxfc_cli.inputs.manifest import Manifest

NAME = "XCP-D"
PLAIN, SMOOTHED = "denoised", "denoisedSmoothed"
ENDINGS = tuple(
    f"desc-{desc}_bold.{ending}"
    for desc in (PLAIN, SMOOTHED)
    for ending in ("nii", "nii.gz", "dtseries.nii")
)
JOINED_OVER = ("run", "dir")
# This version began to write censored results.
FIRST_TO_CENSOR = (0, 4)


def is_xcpd(name: str) -> bool:
    return bool(re.fullmatch(r"xcp[-_ ]?(d|abcd)", name, re.IGNORECASE))


def _maker(scan: Derivative) -> str:
    name, version = generated_by(scan.bold)
    return f"{NAME} {version}".strip() if is_xcpd(name) else NAME


def _cells(scan: Derivative, maker: str) -> dict[str, Path | str | None]:
    return {
        "confounds": scan.beside("_motion.tsv", "_desc-filtered_motion.tsv"),
        "outliers": scan.beside("_outliers.tsv"),
        "denoised_by": maker,
    }


def _says_it_is_joined(scan: Derivative) -> bool:
    with suppress(VoxfcError):  # met again when the scan is extracted
        return sum("_desc-denoised" in name for name in sources_of(scan.bold)) > 1
    return False


def _joined(scans: list[Derivative]) -> list[Derivative]:
    """Those that --combine-runs made of others in the list, whose names have more entities."""
    wholes = {
        frozenset((k, v) for k, v in scan.entities.items() if k not in dropped)
        for scan in scans
        for dropped in (("run",), ("dir",), JOINED_OVER)
        if set(dropped) <= set(scan.entities)
    }
    return [scan for scan in scans if frozenset(scan.entities.items()) in wholes]


def _of_one_kind(
    every: list[Derivative], folder: Path, smoothed: bool
) -> tuple[list[Derivative], list[str]]:
    plain, blurred = ([s for s in every if s.entities["desc"] == k] for k in (PLAIN, SMOOTHED))
    if smoothed and not blurred:
        raise VoxfcError(f"{folder} has no desc-{SMOOTHED} scan. Leave out --smoothed.")
    if smoothed or not plain:
        return blurred, [
            "the smoothed scans are taken. Give regress a --min-distance of 1.5 times their FWHM."
        ]
    return plain, ["the unsmoothed scans are taken. See --smoothed."] * bool(blurred)


def _doubts(maker: str, alone: list[Derivative]) -> list[str]:
    version = tuple(map(int, re.findall(r"\d+", maker)[:2]))
    texts = [
        f"{maker} interpolated its outliers, and only an outliers.tsv shows which. Without "
        "one, they are used like any other volume. Prefer version 0.4 or later."
    ] * (() < version < FIRST_TO_CENSOR)
    return texts + [
        f"{some((scan.bold.name for scan in alone), 2)}: several runs are joined, and are used as "
        "one scan, since the single runs are not there."
    ] * bool(alone)


def find_xcpd(folder: Path, choices: Choices, smoothed: bool) -> Found:
    every = find_scans(folder, ("xcp_d", "xcpd", "xcp-d"), ENDINGS)
    if not every:
        raise VoxfcError(
            f"{folder} has no sub-*/[ses-*/]func/*_desc-denoised_bold.nii.gz or .dtseries.nii. "
            "Name the folder that holds XCP-D's sub-* folders; for fMRIPrep's, use `voxfc "
            "manifest fmriprep`."
        )
    kind, notes = _of_one_kind(every, folder, smoothed)
    scans, more = select(kind, choices, folder)
    joined = dict.fromkeys(_joined(scans), "it joins runs that are listed themselves")
    maker = _maker(scans[0])
    cells = {scan: _cells(scan, maker) for scan in scans if scan not in joined}
    censored = sum(bool(own["outliers"]) for own in cells.values())
    more.append(
        f"{maker} has denoised these scans, so extract will not. {censored:,} of "
        f"{counted(len(cells), 'scan')} have a table of its censoring."
    )
    alone = [scan for scan in cells if "run" not in scan.entities and _says_it_is_joined(scan)]
    return Found(every, cells, joined, notes + more, _doubts(maker, alone))


def undeclared_denoising(manifest: Manifest) -> list[str]:
    """A warning for XCP-D's scans in a manifest that was made another way."""
    named = (s for s in manifest.scans if not s.denoised_by and "_desc-denoised" in s.bold.name)
    scan = next(named, None)
    if scan is None or not (
        is_xcpd(generated_by(scan.bold)[0]) or Derivative(scan.bold).beside("_outliers.tsv")
    ):
        return []
    return [
        f"{scan.bold.name} is from {NAME}, but the manifest has no 'denoised_by' for it, so its "
        "censoring is not read and it could be cleaned twice. Use `voxfc manifest xcpd`."
    ]
