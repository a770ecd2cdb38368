"""Read the entities in BIDS file names, and tell acquisitions apart by them."""

import re
from collections.abc import Iterable

# XCP-D names the atlas of a table of region series by one of the first two, as its version goes.
OF_SERIES = ("seg", "atlas", "stat")
SERIES_ENDING = "_timeseries.tsv"
# Files that differ only in these entities are forms of one acquisition, and not further runs.
FORMS = ("echo", "part", "rec", "space", "cohort", "res", "den", "hemi", "desc", *OF_SERIES)
IMAGE_ENDING = r"(\.dtseries)?\.nii|\.hdr|\.img|(\.func)?\.gii"


def entities(name: str) -> dict[str, str]:
    """Return the key-value pairs in the name of a file or a run.

    >>> entities("sub-01_space-MNIInfant+2_bold.nii.gz")
    {'sub': '01', 'space': 'MNIInfant+2'}
    """
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", name))


def atlas_in(name: str) -> str:
    """Return the atlas that a file's name states, or "" if it states none."""
    stated = entities(name)
    return stated.get("seg") or stated.get("atlas", "")


def acquisition(name: str) -> str:
    """Return the part of a file name that all forms of one acquisition share.

    >>> acquisition("sub-01_run-2_echo-1_space-T1w_bold.nii.gz")
    'sub-01_run-2_bold'
    """
    if name.endswith(SERIES_ENDING):
        name = name.removesuffix(SERIES_ENDING) + "_bold"
    return re.sub(rf"_({'|'.join(FORMS)})-[A-Za-z0-9+]+|({IMAGE_ENDING})(\.gz)?$", "", name)


def differing(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the entities in which these names differ, with their values ('none' if absent)."""
    found = [entities(name) for name in names]
    keys = dict.fromkeys(key for own in found for key in own)
    values = {key: sorted({own.get(key, "none") for own in found}) for key in keys}
    return {key: texts for key, texts in values.items() if len(texts) > 1}
