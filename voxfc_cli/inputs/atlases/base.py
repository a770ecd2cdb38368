"""The interface of every kind of atlas: its regions, and their parcels on a scan's grid."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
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
    voxels: Array  # row-major indices into the grid, or places on a surface
    labels: Array  # the label of each of those
    beyond_view: dict[int, float]  # by label, the share of a region that lies outside the grid
    elsewhere: Array | None = None  # the voxels of the regions that were not chosen
    warnings: tuple[str, ...] = ()  # of how the regions fell on this grid

    def spans(self) -> dict[int, slice]:
        """Return, by label, the slice of `voxels` that each region takes."""
        labels, starts = np.unique(self.labels, return_index=True)
        bounds = pairwise([*starts.tolist(), len(self.labels)])
        return {label: slice(*ends) for label, ends in zip(labels.tolist(), bounds, strict=True)}

    def parts(self, most: int) -> Iterator["Parcels"]:
        """Yield the parcels in parts, each of whole regions and of about `most` voxels."""
        starts = np.array([span.start for span in self.spans().values()], dtype=int)
        cuts = starts[1:][np.diff(starts // most) > 0]
        for start, stop in pairwise([0, *cuts, len(self.voxels)]):
            yield Parcels(self.grid, self.voxels[start:stop], self.labels[start:stop], {})

    def only(self, labels: list[int]) -> "Parcels":
        """Return the parcels of these regions, with the other regions' voxels in `elsewhere`."""
        kept = np.isin(self.labels, labels)
        beyond = {k: share for k, share in self.beyond_view.items() if k in labels}
        return replace(
            self,
            voxels=self.voxels[kept],
            labels=self.labels[kept],
            beyond_view=beyond,
            elsewhere=self.voxels[~kept],
        )

    @classmethod
    def sorted(
        cls,
        grid: Space,
        voxels: Array,
        labels: Array,
        beyond_view: dict[int, float],
        *warnings: str,
    ) -> "Parcels":
        """Return the parcels of labelled voxels that are in any order."""
        order = np.lexsort((voxels, labels))
        voxels, labels = voxels[order].astype(np.int32), labels[order].astype(np.int32)
        return cls(grid, voxels, labels, beyond_view, warnings=warnings)


@dataclass(frozen=True, kw_only=True)
class Atlas(ABC):
    """An atlas as it was read, in a volume or on a surface."""

    placed: Placed
    table: Path | None  # the label table, if there is one
    labels: Array  # the label of each voxel that is in a region
    names: dict[int, str]  # by label
    warnings: list[str]
    companions: dict[str, Path]  # the user's other files that it was read from, by their role
    columns: LabelColumns | None = None  # further facts of the regions, if not in `table`
    # Where atlases were joined: the file that each region is from, and its label there.
    origins: dict[int, tuple[str, int]] = field(default_factory=dict)
    spheres: frozenset[int] = frozenset()  # the labels of the regions that are spheres

    @property
    def path(self) -> Path:
        """The atlas's file."""
        return self.placed.path

    @property
    def files(self) -> dict[str, Path]:
        """All the files that it was read from, by their role."""
        return (
            {"atlas": self.path} | ({"labels": self.table} if self.table else {}) | self.companions
        )

    def label_columns(self) -> LabelColumns:
        """Return the label table's columns that have a heading, or none without a table."""
        if self.columns is not None:
            return self.columns
        if self.table is None:
            return {}
        return read_label_columns(self.table, np.unique(self.labels).tolist())

    @abstractmethod
    def centres(self) -> dict[int, list[float]]:
        """Return each region's centre of mass in mm, by label."""

    @abstractmethod
    def parcels(self, grid: Space) -> Parcels:
        """Return the regions' voxels on the grid of an image that was put `on` this atlas."""


def region_names(
    path: Path, table: Path | None, own: dict[int, str]
) -> tuple[dict[int, str], list[str]]:
    """Return an atlas's names by label, from its table if it has one, and any warnings.

    Args:
        path: The atlas's file. There is a warning if its name gives another number of networks or
            parcels than the table does.
        table: The label table, if there is one.
        own: The labels in the atlas's file, with the names to use if there is no table.
    """
    if table is None:
        return own, []
    names, warnings = read_labels(table, own)
    for word in ("Networks", "Parcels"):
        in_image = set(re.findall(rf"(\d+){word}", path.name))
        in_table = set(re.findall(rf"(\d+){word}", " ".join([table.name, *names.values()])))
        if in_image and in_table - in_image:
            warnings.append(
                f"{path.name} has {some(in_image)} {word.lower()} but {table.name} is for "
                f"{some(in_table - in_image)}, so the names will be wrong. "
                "Use the image's own table."
            )
    return {k: names.get(k, f"region_{k}") for k in sorted({*own, *names})}, warnings
