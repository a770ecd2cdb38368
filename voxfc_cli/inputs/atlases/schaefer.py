"""Schaefer's atlases, from nilearn's cache. voxfc has a copy of its own of the one it uses most."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.labels import read_labels
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.sources import is_pointer
from voxfc_cli.messages import warn
from voxfc_cli.settings import SCHAEFER_NAME

SCHAEFER = "schaefer200"
FOLDER = "schaefer_2018"
BUNDLED = Path(__file__).with_name(FOLDER)


@dataclass(frozen=True)
class Schaefer:
    """One of Schaefer's atlases, with voxels of 1 mm."""

    regions: int
    networks: int

    @classmethod
    def named(cls, name: str) -> "Schaefer":
        """Return the atlas of a name such as schaefer400, or schaefer400x7 for seven networks."""
        if (found := SCHAEFER_NAME.fullmatch(name)) is None:
            raise VoxfcError(
                f"There is no atlas '{name}'. Give schaefer100 to schaefer1000, in hundreds."
            )
        return cls(int(found[1]), 7 if found[2] else 17)

    @property
    def name(self) -> str:
        """What --atlas calls it."""
        return f"schaefer{self.regions}{'x7' if self.networks == 7 else ''}"

    def files(self, folder: Path) -> tuple[Path, Path]:
        """Return the paths of its image and its table in a folder."""
        stem = f"Schaefer2018_{self.regions}Parcels_{self.networks}Networks_order"
        return folder / f"{stem}_FSLMNI152_1mm.nii.gz", folder / f"{stem}.txt"

    def is_in(self, folder: Path) -> bool:
        """Return whether a folder has both of its files, sound or not."""
        return all(path.is_file() for path in self.files(folder))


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


def _check(path: Path) -> None:
    """Raise `VoxfcError` unless a file is a whole image or a table of labels, as its name says."""
    if path.suffix == ".txt":
        read_labels(path)
    else:
        open_image(path).require_whole(checksum=True)


def schaefer_file(name: str) -> Path:
    """Return where a file of this name is: in nilearn's cache, or else among voxfc's own."""
    cached = cache_folder() / name
    return cached if cached.is_file() else BUNDLED / name


def schaefer_files(name: str) -> tuple[Path, Path]:
    """Return an atlas's image and its table, after checking them. This needs no network.

    The cache comes first so that a run which was made from it keeps the same files.
    """
    atlas, cache = Schaefer.named(name), cache_folder()
    fetch = f"Run `voxfc fetch --atlas {atlas.name}` with a network."
    for folder in filter(atlas.is_in, (cache, BUNDLED)):
        try:
            for path in atlas.files(folder):
                _check(path)
            return atlas.files(folder)
        except VoxfcError as error:
            if folder == BUNDLED:
                raise VoxfcError(f"{error} It is part of voxfc, so install voxfc again.") from None
            if not atlas.is_in(BUNDLED):
                raise VoxfcError(f"{error} {fetch}") from None
            warn(f"{error} voxfc's own copy of the atlas is used instead.")
    if (seven := Schaefer(atlas.regions, 7)).is_in(cache):
        fetch += f" For the one with 7 networks, which is there, give --atlas {seven.name}."
    raise VoxfcError(f"{cache} lacks {atlas.name}, which has {atlas.networks} networks. {fetch}")


def _clear_faulty(atlas: Schaefer) -> list[str]:
    """Delete an atlas's faulty files from nilearn's cache, and return a sentence about each.

    nilearn caches whatever the server sends, such as a sign-in page.
    """
    faults = []
    for path in filter(Path.is_file, atlas.files(cache_folder())):
        try:
            _check(path)
        except VoxfcError as error:
            if is_pointer(path):
                raise
            with suppress(OSError):  # a shared cache may be read-only
                path.unlink()
            if path.exists():
                raise VoxfcError(f"{error} It could not be deleted.") from None
            faults.append(f"{path} was not the atlas's file, and has been deleted.")
    return faults


def fetch_schaefer(atlas: Schaefer, base_url: str | None) -> Path:
    """Download an atlas into nilearn's cache unless a sound copy is there, and return its image.

    Without `base_url` it comes from CBIG, unless it is the one that comes with voxfc.
    """
    if base_url is None and atlas.is_in(BUNDLED):
        return schaefer_files(atlas.name)[0]
    for text in _clear_faulty(atlas):
        warn(text)
    if atlas.is_in(cache_folder()):
        return atlas.files(cache_folder())[0]
    from nilearn.datasets import fetch_atlas_schaefer_2018

    url, cause = base_url and base_url.rstrip("/") + "/", ""
    try:
        found = fetch_atlas_schaefer_2018(
            atlas.regions, atlas.networks, resolution_mm=1, base_url=url, verbose=0
        )
    except Exception as error:  # nilearn passes on whatever the network or the disk raised
        cause = type(error).__name__
    if _clear_faulty(atlas):
        cause = "the server sent something else, such as a sign-in page"
    if not cause:
        return Path(found.maps)
    remedy = "Check the network, or name a mirror with --atlas-url."
    if atlas.is_in(BUNDLED):
        remedy = "Leave out --atlas-url, since voxfc has a copy of its own."
    raise VoxfcError(
        f"{atlas.name} could not be downloaded from {base_url or 'CBIG'} ({cause}). {remedy}"
    )
