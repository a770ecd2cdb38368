"""The Schaefer atlas: the copy in nilearn's cache if there is one, and else voxfc's own."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.labels import read_labels
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.sources import is_pointer
from voxfc_cli.messages import warn

SCHAEFER = "schaefer200"
FOLDER = "schaefer_2018"
TABLE = "Schaefer2018_200Parcels_17Networks_order.txt"
IMAGE = "Schaefer2018_200Parcels_17Networks_order_FSLMNI152_1mm.nii.gz"
CHECKS: dict[str, Callable[[Path], object]] = {
    IMAGE: lambda path: open_image(path).require_whole(checksum=True),
    TABLE: read_labels,
}
BUNDLED = Path(__file__).with_name(FOLDER)


def cache_roots(shared: bool = True) -> list[Path]:
    """Return the folders that nilearn searches, in its order, with or without the shared ones.

    nilearn is not asked, because importing it takes seconds.
    """
    variables = ["NILEARN_SHARED_DATA", "NILEARN_DATA"] if shared else ["NILEARN_DATA"]
    lists = [os.environ[name] for name in variables if name in os.environ]
    named = [root for text in lists for root in text.split(os.pathsep)]
    return [Path(root) for root in (*named, os.path.expanduser("~/nilearn_data"))]


def cache_folder() -> Path:
    """Return the folder where nilearn has the atlas, or would put it."""
    folders = [root / FOLDER for root in cache_roots()]
    return next(filter(Path.is_dir, folders), folders[0])


def schaefer_folder() -> Path:
    """Return nilearn's folder if it has both of the atlas's files, and else voxfc's own.

    The cache comes first so that a run which was made from it keeps the same files.
    """
    cache = cache_folder()
    return cache if all((cache / name).is_file() for name in CHECKS) else BUNDLED


def schaefer_files() -> tuple[Path, Path]:
    """Return the atlas's image and its table, after checking them. This needs no network."""
    folder = schaefer_folder()
    try:
        for name, check in CHECKS.items():
            check(folder / name)
    except VoxfcError as error:
        if folder == BUNDLED:
            raise VoxfcError(f"{error} It is part of voxfc, so install voxfc again.") from None
        warn(f"{error} voxfc's own copy of the atlas is used instead.")
        folder = BUNDLED
    return folder / IMAGE, folder / TABLE


def _clear_faulty() -> list[str]:
    """Delete faulty files from nilearn's cache, and return a sentence about each.

    nilearn caches whatever the server sends, such as a sign-in page.
    """
    folder, faults = cache_folder(), []
    for name, check in CHECKS.items():
        if (path := folder / name).is_file():
            try:
                check(path)
            except VoxfcError as error:
                if is_pointer(path):
                    raise
                with suppress(OSError):  # a shared cache may be read-only
                    path.unlink()
                if path.exists():
                    raise VoxfcError(f"{error} It could not be deleted.") from None
                faults.append(f"{path} was not the atlas's file, and has been deleted.")
    return faults


def fetch_schaefer(base_url: str) -> tuple[Path, Path]:
    """Download a mirror's copy into nilearn's cache, and return the image and the table.

    Nothing is downloaded if the cache has a sound copy already.
    """
    for text in _clear_faulty():
        warn(text)
    folder = cache_folder()
    if all((folder / name).is_file() for name in CHECKS):
        return folder / IMAGE, folder / TABLE
    from nilearn.datasets import fetch_atlas_schaefer_2018

    url, cause = base_url.rstrip("/") + "/", ""
    try:
        found = fetch_atlas_schaefer_2018(200, 17, resolution_mm=1, base_url=url, verbose=0)
    except Exception as error:  # nilearn passes on whatever the network or the disk raised
        cause = type(error).__name__
    if _clear_faulty():
        cause = "the server sent something else, such as a sign-in page"
    if cause:
        raise VoxfcError(
            f"The Schaefer atlas could not be downloaded from {base_url} ({cause}). Leave out "
            "--atlas-url, since voxfc has a copy of its own."
        )
    return Path(found.maps), Path(found.maps).with_name(TABLE)
