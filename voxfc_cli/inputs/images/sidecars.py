"""What a scan's JSON sidecars say of its TR and its smoothing, and else its header or name."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.bids import IMAGE_ENDING, entities
from voxfc_cli.inputs.images.formats import AnyImage
from voxfc_cli.inputs.manifest import MAX_TR_SECONDS
from voxfc_cli.inputs.sources import read_text

TR_TOLERANCE = 0.01  # the share by which two TRs may differ and still count as the same
UNKNOWN_WIDTH = 0.0  # stands for the FWHM of a scan that is smoothed by an unknown amount
AROMA_FWHM_MM = 6.0  # fMRIPrep's, for desc-smoothAROMAnonaggr
_NUMBER = r"(\d{1,2}(?:[.p]\d+)?)(?!\d)"
_WIDTH = re.compile(rf"(?:fwhm|smooth(?:ed|ing)?|blur|(?<![a-z])sm)[-_]?{_NUMBER}", re.I)
_SMOOTHED = re.compile(r"(?<!un)(?<!no)(?<!non)(?<!not)(?<!no[-_])(?:smooth|blur)", re.I)
_KEY = r'"(?:spatial_?)?(?:smoothing|smoothed|fwhm|smoothing_?fwhm)"\s*:\s*'
# SPM puts s before the w of a normalised scan, and users often add the width.
_SPM = re.compile(r"s(\d{1,2})?w[aur]*(?:sub-|f|func|rest|bold)")


def sidecar_of(path: Path) -> Path:
    """Return the path of a file's own sidecar, whether or not that exists."""
    stem = re.sub(rf"({IMAGE_ENDING}|\.tsv)?(\.gz)?$", "", path.name, count=1, flags=re.I)
    usual, upper = (path.with_name(stem + ending) for ending in (".json", ".JSON"))
    return upper if not os.path.lexists(usual) and upper.exists() else usual


def read_sidecar(path: Path, remedy: str) -> dict[str, Any]:
    """Return a sidecar's keys and values. An error ends with "Mend it, or" and the `remedy`."""
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise VoxfcError(f"{path} is faulty: {error}. Mend it, or {remedy}.") from None
    if not isinstance(content, dict):
        raise VoxfcError(f"{path} is faulty: it holds no keys and values. Mend it, or {remedy}.")
    return content


def _sidecars(scan: Path) -> Iterator[Path]:
    """Yield a scan's own sidecar, and then those that it inherits in a BIDS data set.

    Those in nearer folders come first, and within a folder the most specific.
    """
    yield sidecar_of(scan)
    own, folders = entities(scan.name), Path(os.path.abspath(scan)).parents
    nearest = [folder.name for folder in folders[:3]]
    if (subject := f"sub-{own.get('sub')}") not in nearest:
        return
    for folder in folders[: nearest.index(subject) + 2]:  # up to the data set's own folder
        names = []
        with suppress(OSError):
            names = [name for name in os.listdir(folder) if name.endswith("bold.json")]
        for name in sorted(names, key=lambda name: (-name.count("_"), name)):
            parts = entities(name)
            if len(parts) == name.count("_") and parts.items() <= own.items():
                yield folder / name


def _stated_tr(sidecar: Path) -> float | None:
    """Return a sidecar's RepetitionTime in seconds, or None if it has none."""
    remedy = "give 'tr' in the manifest"
    stated = read_sidecar(sidecar, remedy).get("RepetitionTime")
    if stated is None:
        return None
    with suppress(ValueError, TypeError, OverflowError):
        if 0 < float(stated) <= MAX_TR_SECONDS:
            return float(stated)
    raise VoxfcError(
        f"{sidecar} is faulty: RepetitionTime is {stated}, not a TR in seconds. Mend it, "
        f"or {remedy}."
    )


def sidecar_with_tr(scan: Path) -> Path | None:
    """Return the first of a scan's sidecars that states a TR or is faulty, or None."""
    for sidecar in _sidecars(scan):
        try:
            if sidecar.is_file() and _stated_tr(sidecar) is not None:
                return sidecar
        except VoxfcError:
            return sidecar
    return None


def repetition_time(image: AnyImage, given: float | None) -> tuple[float | None, str, list[str]]:
    """Find a scan's TR in the manifest, or else in a sidecar, or else in its header.

    Args:
        image: The scan.
        given: The manifest's TR in seconds, if it has one.

    Returns:
        The TR in seconds or None, its source ("manifest", "sidecar", "header" or "unknown"), and
        any warnings.
    """
    if given:
        return given, "manifest", []
    tr, remedy = round(image.tr, 6), "Give 'tr' in the manifest"
    if (sidecar := sidecar_with_tr(image.path)) and (stated := _stated_tr(sidecar)):
        clashes = tr != 1 and 0.01 < tr <= MAX_TR_SECONDS and abs(tr / stated - 1) > TR_TOLERANCE
        doubt = (
            f"the sidecar's TR of {stated:g} s was used, but the header has {tr:g} s. {remedy} "
            "to settle it"
        )
        return stated, "sidecar", [doubt] if clashes else []
    if MAX_TR_SECONDS < tr <= 1000 * MAX_TR_SECONDS:
        doubt = f"the header's TR of {tr:g} was read as milliseconds. {remedy}"
        return tr / 1000, "header", [doubt]
    if not 0.01 < tr <= MAX_TR_SECONDS:
        return None, "unknown", [f"the header's TR is {tr:g}, so the TR is unknown. {remedy}"]
    doubt = f"the header's TR is 1, which many programs write by default. {remedy}"
    return tr, "header", [doubt] if tr == 1 else []


def smoothing_in_name(name: str) -> float | None:
    """Return the FWHM in mm that a file name shows, or None if it shows no smoothing.

    It is `UNKNOWN_WIDTH` if the name shows smoothing but no width.

    >>> [smoothing_in_name(name) for name in ("a_fwhm-4p5.nii", "swrasub-1.nii", "unsmoothed.nii")]
    [4.5, 0.0, None]
    """
    if prefix := _SPM.match(name):
        return float(prefix[1] or UNKNOWN_WIDTH)
    name = re.sub(r"(?<![A-Za-z])(sub|ses|task)-[A-Za-z0-9]+", "", name)  # these are just labels
    if width := _WIDTH.search(name):
        return float(width[1].lower().replace("p", ".")) or None
    if "smoothAROMA" in name:
        return AROMA_FWHM_MM
    return UNKNOWN_WIDTH if _SMOOTHED.search(name) else None


def declared_smoothing(path: Path) -> float | None:
    """Return the FWHM in mm that a scan's sidecar states, or else that its name shows.

    It is `UNKNOWN_WIDTH` if they show smoothing but no width, and None if they show none. No
    standard names the key or its depth, so the sidecar is searched as text.
    """
    try:
        raw = sidecar_of(path).read_bytes()
    except OSError:
        raw = b""
    text = raw.decode(json.detect_encoding(raw), "replace")
    if width := re.search(rf'{_KEY}[\s\["]*{_NUMBER}', text, re.I):
        return float(width[1].lower().replace("p", ".")) or None
    named = smoothing_in_name(path.name)
    return UNKNOWN_WIDTH if named is None and re.search(rf"{_KEY}true", text, re.I) else named
