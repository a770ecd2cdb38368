"""What every kind of atlas gives: its regions, and their parcels on a scan's grid."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import some
from voxfc_cli.inputs.atlases.labels import LabelColumns, read_label_columns, read_labels
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.spaces import Placed


@dataclass(frozen=True)
class Parcels:
    """The labelled voxels of one grid, sorted by label and then by row-major index."""

    grid: Space
    voxels: Array
    labels: Array
    beyond_view: dict[int, float]  # the share of a region that lies outside the grid
    elsewhere: Array | None = None  # the voxels of the regions that were not chosen

    def spans(self) -> dict[int, slice]:
        found, starts, sizes = np.unique(self.labels, return_index=True, return_counts=True)
        return {
            int(k): slice(int(a), int(a + n)) for k, a, n in zip(found, starts, sizes, strict=True)
        }

    def parts(self, most: int) -> Iterator["Parcels"]:
        """Whole regions at a time, of about so many voxels."""
        starts = np.array([span.start for span in self.spans().values()], dtype=int)
        cuts = starts[1:][np.diff(starts // most) > 0]
        for voxels, labels in zip(
            np.split(self.voxels, cuts), np.split(self.labels, cuts), strict=True
        ):
            yield Parcels(self.grid, voxels, labels, {})

    def only(self, labels: list[int]) -> "Parcels":
        kept = np.isin(self.labels, labels)
        beyond = {k: share for k, share in self.beyond_view.items() if k in labels}
        return Parcels(self.grid, self.voxels[kept], self.labels[kept], beyond, self.voxels[~kept])


@dataclass(frozen=True, kw_only=True)
class Atlas(ABC):
    placed: Placed
    table: Path | None
    labels: Array  # one for each voxel that has any
    names: dict[int, str]
    warnings: list[str]
    companions: dict[str, Path]  # the other files of the user's that it was read from, by role

    @property
    def path(self) -> Path:
        return self.placed.path

    def label_columns(self) -> LabelColumns:
        present = np.unique(self.labels).tolist()
        return read_label_columns(self.table, present) if self.table else {}

    @abstractmethod
    def centres(self) -> dict[int, list[float]]:
        """Each region's centre of mass in mm."""

    @abstractmethod
    def parcels(self, grid: Space) -> Parcels:
        """`grid` is that of an image which has been put `on` this atlas."""


def with_table(
    path: Path, table: Path | None, own: dict[int, str]
) -> tuple[dict[int, str], list[str]]:
    """The names of an atlas whose file has these labels and names, and any warnings."""
    if table is None:
        return own, []
    names, doubts = read_labels(table, own)
    unnamed = {label: f"region_{label}" for label in own}
    return dict(sorted((unnamed | names).items())), doubts + _mismatches(path, table, names)


def _mismatches(path: Path, table: Path, names: dict[int, str]) -> list[str]:
    warnings = []
    for word in ("Networks", "Parcels"):
        in_image = set(re.findall(rf"(\d+){word}", path.name))
        in_table = set(re.findall(rf"(\d+){word}", " ".join([table.name, *names.values()])))
        if in_image and in_table - in_image:
            warnings.append(
                f"{path.name} has {some(in_image)} {word.lower()} but {table.name} is for "
                f"{some(in_table - in_image)}, so the names will be wrong. "
                "Use the image's own table."
            )
    return warnings
