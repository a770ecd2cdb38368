"""BIDS file names: their entities, and which of those tell acquisitions apart."""

import re
from collections.abc import Iterable

# Files that differ only in these hold the same minutes in the scanner, so they are no repeats.
FORMS = ("echo", "part", "rec", "space", "cohort", "res", "den", "hemi", "desc")
IMAGE_ENDING = r"(\.dtseries)?\.nii|\.hdr|\.img|(\.func)?\.gii"


def entities(name: str) -> dict[str, str]:
    """The key-value pairs of a file name or a run's name.

    >>> entities("sub-01_space-MNIInfant+2_bold.nii.gz")
    {'sub': '01', 'space': 'MNIInfant+2'}
    """
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))


def acquisition(name: str) -> str:
    """What the forms of one acquisition have in common.

    >>> acquisition("sub-01_run-2_echo-1_space-T1w_bold.nii.gz")
    'sub-01_run-2_bold'
    """
    return re.sub(rf"_({'|'.join(FORMS)})-[A-Za-z0-9+]+|({IMAGE_ENDING})(\.gz)?$", "", name)


def differing(names: Iterable[str]) -> dict[str, list[str]]:
    """The entities that these names do not share, with their values; 'none' where one is absent."""
    found = [entities(name) for name in names]
    keys = dict.fromkeys(key for own in found for key in own)
    values = {key: sorted({own.get(key, "none") for own in found}) for key in keys}
    return {key: texts for key, texts in values.items() if texts[1:]}
