"""The regions of a run of region series, which are the columns of its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.labels import LabelColumns, read_label_columns, read_labels
from voxfc_cli.inputs.atlases.spheres import coordinates_in
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.tables import fold


@dataclass(frozen=True, kw_only=True)
class ColumnAtlas(Atlas):
    """Regions of one voxel each, in the order of their labels, as `RegionSeries.on` lays them."""

    points: dict[int, list[float]]  # the centres that are known, by label

    @property
    def files(self) -> dict[str, Path]:
        """The files that name the regions. The first table of series is not among them."""
        return self.companions

    @property
    def headings(self) -> dict[int, str]:
        """Each region's heading in the tables, by its label."""
        return dict(zip(self.names, self.placed.columns, strict=True))

    def centres(self) -> dict[int, list[float]]:
        return self.points

    def parcels(self, grid: Space) -> Parcels:
        return Parcels.sorted(grid, np.arange(len(self.labels)), self.labels, {})


def _are_labels(headings: Sequence[str]) -> bool:
    return all(heading.isdecimal() and 0 < int(heading) < 2**31 for heading in headings)


def _labels_in(
    path: Path, headings: Sequence[str], source: Path, names: dict[int, str], columns: LabelColumns
) -> list[int]:
    """Return each column's label among the regions that an atlas or a label table names."""
    if not any(headings):
        if len(names) != len(headings):
            raise VoxfcError(
                f"{path} has {counted(len(headings), 'column')} and no header, and {source} has "
                f"{counted(len(names), 'region')}. Give the atlas that the series were made with, "
                "or head each column with its label."
            )
        return sorted(names)
    if _are_labels(headings):
        choices = [{str(label): label for label in names}]
    else:
        texts = (names, *columns.values())
        choices = [{fold(text): label for label, text in own.items()} for own in texts]
    label_of = max(choices, key=lambda known: sum(fold(heading) in known for heading in headings))
    labels = [label_of.get(fold(heading), 0) for heading in headings]
    if unknown := [heading for heading, k in zip(headings, labels, strict=True) if k not in names]:
        raise VoxfcError(
            f"{path} has columns that are no region of {source}: {some(unknown, 4)}. Give the "
            "atlas or the table that the series were made with, or neither."
        )
    if len(set(labels)) < len(labels):
        raise VoxfcError(f"{path} has two columns for one region of {source}. Rename one.")
    return labels


def column_atlas(
    path: Path, headings: Sequence[str], atlas: Atlas | None, table: Path | None
) -> ColumnAtlas:
    """Return the regions in a table of series, with whatever else is known of them.

    Args:
        path: The table of series, for messages.
        headings: Its columns' labels or names, or "" for each if it has no header.
        atlas: The atlas that the series were made with, if it is given.
        table: A label table, if that is given without an atlas.
    """
    names, columns, warnings, files = dict[int, str](), LabelColumns(), list[str](), {}
    if atlas:
        names, columns, files = atlas.names, atlas.label_columns(), atlas.files
        warnings = list(atlas.warnings)
    elif table:
        present = list(map(int, headings)) if _are_labels(headings) else []
        (names, warnings), files = read_labels(table, present), {"labels": table}
        columns = read_label_columns(table, present)
    if source := (atlas.path if atlas else table):
        labels = _labels_in(path, headings, source, names, columns)
        if lacking := sorted(names.keys() - set(labels)):
            warnings.append(f"{path} has no column for the labels {some(lacking)} of {source}.")
    elif _are_labels(headings):
        labels = list(map(int, headings))
    else:
        labels = list(range(1, len(headings) + 1))
    heading_of = dict(sorted(zip(labels, headings, strict=True)))
    if any(headings) and not _are_labels(headings):
        names = heading_of
    grid = Grid.of((len(labels), 1, 1), np.eye(4))
    return ColumnAtlas(
        placed=Placed(path, grid, 0, columns=tuple(heading_of.values())),
        table=None,
        labels=np.array(list(heading_of)),
        names={label: names.get(label, f"region_{label}") for label in heading_of},
        warnings=warnings,
        companions=files,
        columns=columns,
        origins=atlas.origins if atlas else {},
        points=atlas.centres() if atlas else coordinates_in(columns),
    )
