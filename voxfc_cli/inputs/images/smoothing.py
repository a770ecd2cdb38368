"""Whether a scan's name or sidecar says that it was smoothed in space."""

import json
import re
from pathlib import Path

from voxfc_cli.inputs.images.sidecars import sidecar_of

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
