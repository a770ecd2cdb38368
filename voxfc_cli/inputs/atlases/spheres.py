"""Atlases of spheres round the coordinates in a table."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.distance import pdist

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import MIN_FAR_SHARE, SLACK_MM
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.labels import (
    LABEL_COLUMNS,
    NAME_COLUMNS,
    LabelColumns,
    integer,
    plain_heading,
)
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.inputs.tables import Table, is_number, numbers, read_table

# The headings of the three coordinates, as `column_name` gives them. The last are CBIG's.
AXES = [
    *(
        tuple(form.format(axis) for axis in "xyz")
        for form in ("{}", "{}_mm", "{}_(mm)", "mni_{}", "{}_mni", "{}.mni", "{}_(mni)")
    ),
    ("r", "a", "s"),
]
FARTHEST_MM = 200  # from the origin
# A ball has about a tenth of its pairs of points over 1.5 radii apart. This leaves a margin.
RADIUS_PER_DISTANCE = 0.8


@dataclass(frozen=True, kw_only=True)
class SphereAtlas(Atlas):
    """Spheres of one radius. `labels` has one entry for each."""

    points: Array  # spheres × 3, in mm
    radius: float  # in mm

    def centres(self) -> dict[int, list[float]]:
        return dict(zip(self.labels.tolist(), self.points.tolist(), strict=True))

    def _ball(self, grid: Grid, point: Array) -> tuple[Array, Array]:
        """Return the voxels within the radius as voxels × 3 indices, and their distances in mm.

        The indices go on past the grid's edges.
        """
        middle = np.rint(apply_affine(np.linalg.inv(grid.matrix), point)).astype(int)
        reach = math.ceil(self.radius / np.linalg.svd(grid.matrix[:3, :3])[1].min()) + 1
        indices = np.indices([2 * reach + 1] * 3).reshape(3, -1).T + middle - reach
        distances = np.linalg.norm(apply_affine(grid.matrix, indices) - point, axis=1)
        inside = distances <= self.radius + 1e-6
        return indices[inside], distances[inside]

    def parcels(self, grid: Space) -> Parcels:
        """Give each sphere the voxels whose centres it holds.

        A voxel in several spheres goes to the nearest centre, and in a tie to the earlier row.
        """
        assert isinstance(grid, Grid)
        found, beyond = [], {}
        for label, point in zip(self.labels.tolist(), self.points, strict=True):
            indices, distances = self._ball(grid, point)
            in_view = ((indices >= 0) & (indices < grid.shape)).all(axis=1)
            if not in_view.all():
                beyond[label] = round(1 - float(in_view.mean()), 4)
            own = np.ravel_multi_index(tuple(indices[in_view].T), grid.shape)
            found.append((own, np.full(len(own), label), distances[in_view].round(6)))
        voxels, labels, distances = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((distances, voxels))
        voxels, labels = voxels[order], labels[order]
        is_nearest = np.diff(voxels, prepend=-1) > 0
        is_shared = np.isin(voxels, voxels[~is_nearest])
        warnings = self._overlap_warning(grid, voxels[is_shared], labels[is_shared])
        voxels, labels = voxels[is_nearest], labels[is_nearest]
        warnings += self._size_warning(grid, voxels, labels, beyond)
        return Parcels.sorted(grid, voxels, labels, beyond, *warnings)

    def _overlap_warning(self, grid: Grid, voxels: Array, labels: Array) -> list[str]:
        """Return a warning if there are any such voxels, which lie in several spheres."""
        if not len(voxels):
            return []
        names = some((self.names[label] for label in np.unique(labels).tolist()), 6)
        return [
            f"Spheres of {self.path} overlap in {counted(len(np.unique(voxels)), 'voxel')} on the "
            f"grid of {grid}: {names}. Each such voxel goes to the nearest centre. To keep them "
            f"apart, give a --radius under {pdist(self.points).min() / 2:.3g}, or remove a row."
        ]

    def _size_warning(
        self, grid: Grid, voxels: Array, labels: Array, beyond: dict[int, float]
    ) -> list[str]:
        """Return a warning if spheres have too few far voxel pairs at the shortest distance."""
        mm, small = STANDARD_DISTANCES[0], []
        for label in (label for label in self.names if beyond.get(label, 0) < 1):
            distances = pdist(grid.coordinates(voxels[labels == label]))
            if (distances > mm + SLACK_MM).sum() < max(MIN_FAR_SHARE * len(distances), 1):
                small.append(self.names[label])
        if not small:
            return []
        enough = max(math.ceil(RADIUS_PER_DISTANCE * mm), math.floor(self.radius) + 1)
        return [
            f"{counted(len(small), 'sphere')} of {self.path} too small for a distance of {mm:g} mm "
            f"on the grid of {grid}: {some(small, 6)}. noise-matched and disattenuated give their "
            f"pairs no estimate. Give a --radius of {enough} or more, or use --method roi-mean."
        ]


def coordinates_in(columns: LabelColumns) -> dict[int, list[float]]:
    """Return each region's x, y and z in mm by its label, if a label table's columns give them."""
    for axes in AXES:
        if all(plain_heading(axis) in columns for axis in axes):
            x, y, z = (columns[plain_heading(axis)] for axis in axes)
            cells = {
                k: [own[k].replace("−", "-").replace(",", ".") for own in (x, y, z)] for k in x
            }
            known = {k: own for k, own in cells.items() if all(map(_is_coordinate, own))}
            return {label: list(map(float, own)) for label, own in known.items()}
    return {}


def _is_coordinate(cell: str) -> bool:
    try:
        return abs(float(cell)) <= FARTHEST_MM
    except ValueError:
        return False


def _points(table: Table) -> Array:
    """Return the table's coordinates, as rows × 3 in mm."""
    axes = next((axes for axes in AXES if set(axes) <= set(table.columns)), AXES[0])
    table.require(*axes)
    points = np.column_stack([numbers(table, axis) for axis in axes])
    if (is_faulty := ~(np.abs(points) <= FARTHEST_MM).all(axis=1)).any():
        raise VoxfcError(
            f"{table.path}, line {table.lines[is_faulty.argmax()]}: a coordinate is missing, or "
            f"over {FARTHEST_MM} mm from the origin. Give x, y and z in mm, in the scans' space."
        )
    if alike := repeats(dict(enumerate(map(tuple, points)))):
        lines = some(table.lines[k] for k in alike[0])
        raise VoxfcError(
            f"{table.path}, lines {lines}: the coordinates are the same. Keep one of these rows."
        )
    return points


def _labels(table: Table, columns: dict[str, list[str]]) -> tuple[list[int], list[str]]:
    """Return the spheres' labels, from a column or else counted from 1, and any warning."""
    counting = list(range(1, len(table.lines) + 1))
    for heading in filter(columns.__contains__, LABEL_COLUMNS):
        labels = [label for label in map(integer, columns[heading]) if label is not None]
        if not labels:
            continue
        if min(labels) > 0 and len(set(labels)) == len(counting):
            return labels, []
        return counting, [
            f"{table.path}: '{heading}' does not give each row its own number above 0, so the "
            "spheres are labelled by their rows, from 1."
        ]
    return counting, []


def read_spheres(path: Path, radius: float) -> SphereAtlas:
    """Read a table with x, y and z in mm, and perhaps each sphere's label, name and network."""
    try:
        table = read_table(path, [axes[0] for axes in AXES])
    except VoxfcError as error:
        if "has no column" not in str(error):
            raise
        raise VoxfcError(
            f"{path} has no header with the columns x, y and z, which spheres need. Add one. A "
            "table of an atlas's names goes to --labels."
        ) from None
    points = _points(table)
    columns = {plain_heading(name): cells for name, cells in table.columns.items()}
    labels, warnings = _labels(table, columns)
    named = (columns[k] for k in NAME_COLUMNS if k in columns)
    texts = next((cells for cells in named if not all(map(is_number, cells))), [""] * len(labels))
    if "radius" in columns:
        warnings.append(f"{path}: its 'radius' is not read. All spheres have --radius {radius:g}.")
    names = {
        k: " ".join(text.split()) or f"region_{k}" for k, text in zip(labels, texts, strict=True)
    }
    return SphereAtlas(
        placed=Placed(path, Grid.of((1, 1, 1), np.eye(4)), 0),
        table=None,
        labels=np.array(labels),
        names=dict(sorted(names.items())),
        warnings=warnings,
        companions={},
        columns={name: dict(zip(labels, cells, strict=True)) for name, cells in columns.items()},
        spheres=frozenset(labels),
        points=points,
        radius=radius,
    )
