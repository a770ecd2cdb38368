"""JSON sidecars, those that BIDS lets a scan inherit, and the TR that comes from them.

Whether a scan's name or sidecar says that it was smoothed in space.
"""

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

TR_TOLERANCE = 0.01


def sidecar_of(path: Path) -> Path:
    """Where a file's own sidecar is, or would be."""
    stem = re.sub(rf"({IMAGE_ENDING}|\.tsv)?(\.gz)?$", "", path.name, count=1, flags=re.I)
    usual, upper = (path.with_name(stem + ending) for ending in (".json", ".JSON"))
    return upper if not os.path.lexists(usual) and upper.exists() else usual


def read_sidecar(path: Path, remedy: str) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise VoxfcError(f"{path} is faulty: {error}. Mend it, or {remedy}.") from None
    if not isinstance(content, dict):
        raise VoxfcError(f"{path} is faulty: it holds no keys and values. Mend it, or {remedy}.")
    return content


def _inherited_from(scan: Path) -> list[Path]:
    """A BIDS scan's folders, up to that of its data set."""
    own, folders = entities(scan.name), Path(os.path.abspath(scan)).parents
    root = next((k + 1 for k, f in enumerate(folders[:3]) if f.name == f"sub-{own.get('sub')}"), 0)
    return list(folders[: root + 1]) if root else []


def _inherited(scan: Path) -> Iterator[Path]:
    """The other sidecars that apply to a scan: the nearest first, then the most specific."""
    own = entities(scan.name)
    for folder in _inherited_from(scan):
        names = []
        with suppress(OSError):
            names = [name for name in os.listdir(folder) if name.endswith("bold.json")]
        for name in sorted(names, key=lambda name: (-name.count("_"), name)):
            parts = entities(name)
            if len(parts) == name.count("_") and parts.items() <= own.items():
                yield folder / name


def sidecar_places(scan: Path) -> list[Path]:
    """The sidecars that could give a scan's TR, and the folders where another could appear."""
    return [sidecar_of(scan), *_inherited(scan), scan.parent, *_inherited_from(scan)]


def _stated_tr(sidecar: Path) -> float | None:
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
    """The sidecar that gives a scan's TR, or the faulty one that is met first."""

    def decides(sidecar: Path) -> bool:
        try:
            return sidecar.is_file() and _stated_tr(sidecar) is not None
        except VoxfcError:
            return True

    own = sidecar_of(scan)
    return own if decides(own) else next(filter(decides, _inherited(scan)), None)


def repetition_time(image: AnyImage, given: float | None) -> tuple[float | None, str, list[str]]:
    """The TR in seconds, where it came from, and any doubts about it."""
    if given:
        return given, "manifest", []
    tr, remedy = round(image.tr, 6), "Give 'tr' in the manifest"
    if (sidecar := sidecar_with_tr(image.path)) and (stated := _stated_tr(sidecar)):
        clashes = tr != 1 and 0.01 < tr <= MAX_TR_SECONDS and abs(tr / stated - 1) > TR_TOLERANCE
        doubt = (
            f"the sidecar's TR of {stated:g} s was used, but the header has {tr:g} s. {remedy} "
            "to settle it"
        )
        return stated, "sidecar", [doubt] * clashes
    if MAX_TR_SECONDS < tr <= 1000 * MAX_TR_SECONDS:
        doubt = f"the header's TR of {tr:g} was read as milliseconds. {remedy}"
        return tr / 1000, "header", [doubt]
    if not 0.01 < tr <= MAX_TR_SECONDS:
        return None, "unknown", [f"the header's TR is {tr:g}, so the TR is unknown. {remedy}"]
    doubt = f"the header's TR is 1, which many programs write by default. {remedy}"
    return tr, "header", [doubt] * (tr == 1)


UNKNOWN_WIDTH = 0.0
AROMA_FWHM_MM = 6.0  # fMRIPrep's, for desc-smoothAROMAnonaggr
_NUMBER = r"(\d{1,2}(?:[.p]\d+)?)(?!\d)"
_WIDTH = re.compile(rf"(?:fwhm|smooth(?:ed|ing)?|blur|(?<![a-z])sm)[-_]?{_NUMBER}", re.I)
_SMOOTHED = re.compile(r"(?<!un)(?<!no)(?<!non)(?<!not)(?<!no[-_])(?:smooth|blur)", re.I)
_KEY = r'"(?:spatial_?)?(?:smoothing|smoothed|fwhm|smoothing_?fwhm)"\s*:\s*'
# SPM puts s before the w of a normalised scan, and users often add the width.
_SPM = re.compile(r"s(\d{1,2})?w[aur]*(?:sub-|f|func|rest|bold)")


def smoothing_in_name(name: str) -> float | None:
    """The FWHM in mm, UNKNOWN_WIDTH if the name gives none, or None if it shows no smoothing.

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
    """As `smoothing_in_name`, unless the sidecar has a width.

    No standard names the key or its depth, so the sidecar is searched as text.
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
