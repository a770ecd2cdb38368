"""The interface that every image format implements, for volumes and for surface data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.grids import Grid, stored_positions, turned
from voxfc_cli.inputs.images.spaces import Placed, is_own_space
from voxfc_cli.inputs.images.surfaces import SIDES, Surface, density, describe_voxels

NO_SUBCORTEX = "the scan has no subcortex, so it is left out of the atlas's regions there"


@dataclass(frozen=True, kw_only=True)
class ImageHeader(ABC):
    """What volumes and surface data have in common. The values are read only when asked for."""

    path: Path
    volumes: int
    tr: float = 0.0  # in seconds; 0 where the file does not say
    scaling: tuple[float, float] = (1.0, 0.0)  # the slope and intercept of the stored values
    warnings: list[str] = field(default_factory=list)

    @abstractmethod
    def require_whole(self, checksum: bool = False) -> None:
        """Raise `VoxfcError` if the file is cut off.

        With `checksum`, also look for damage inside it, where the format can show any.
        """

    @property
    def reads_in_parts(self) -> bool:
        """Whether some voxels can be read without going through the whole file."""
        return False


@dataclass(frozen=True, kw_only=True)
class Image(ImageHeader):
    """An image on a 3D grid. A format has only to implement `read_stored`."""

    shape: tuple[int, ...]  # the three spatial axes, as they are stored
    affine: Array  # 4 × 4, from stored indices to mm
    space_code: int = 0  # NIfTI's code for the kind of space

    @abstractmethod
    def read_stored(self, positions: Array, volumes: Array) -> Array:
        """Return unscaled values, as volumes × positions.

        Args:
            positions: Flat indices into one stored volume, whose first axis varies fastest.
            volumes: The indices of the volumes to read, counted from 0.
        """

    def require_whole(self, checksum: bool = False) -> None:
        self.read_stored(np.zeros(1, dtype=int), np.array([self.volumes - 1]))

    def _first_volume(self) -> Array:
        """Return the whole first volume, flat and unscaled."""
        return self.read_stored(np.arange(np.prod(self.shape)), np.zeros(1, dtype=int))[0]

    @property
    def grid(self) -> Grid:
        """The image's grid, with its axes in the standard orientation."""
        return Grid.of(self.shape, self.affine)

    @property
    def placed(self) -> Placed:
        """The image's file, grid and kind of space, for `check_space`."""
        return Placed(self.path, self.grid, self.space_code)

    def on(self, atlas: Placed | None) -> Self:
        """Return this image unchanged, or raise `VoxfcError` if the atlas is on a surface."""
        if atlas and not isinstance(atlas.grid, Grid):
            raise VoxfcError(
                f"{self.path} is a volume, and {atlas.path.name} is a surface atlas. Give --atlas "
                "a label image, or use scans on that surface (.dtseries.nii or .func.gii)."
            )
        return self

    def read_voxels(self, voxels: Array, volumes: Array) -> Array:
        """Return unscaled values, as volumes × voxels.

        Args:
            voxels: Row-major indices into `grid`.
            volumes: The indices of the volumes to read, counted from 0.
        """
        return self.read_stored(stored_positions(voxels, self.shape, self.affine), volumes)

    def read_volume(self) -> Array:
        """Return the scaled values of a 3D image, with the shape and axes of `grid`."""
        data = self._first_volume().reshape(self.shape, order="F")
        if self.scaling != (1, 0):
            data = data * np.float64(self.scaling[0]) + self.scaling[1]
        return turned(data, self.affine)


@dataclass(frozen=True, kw_only=True)
class SurfaceImage(ImageHeader):
    """An image on a surface. A format implements `read_places` and `require_whole`."""

    format_name: ClassVar[str]  # for messages

    file_surface: Surface
    atlas_surface: Surface | None = None  # set by `on`

    @abstractmethod
    def read_places(self, places: Array, volumes: Array) -> Array:
        """Return unscaled values as volumes × places, with 0 where the file has no data.

        Args:
            places: Vertices and voxels as `file_surface` numbers them, or −1 for one it lacks.
            volumes: The indices of the volumes to read, counted from 0.
        """

    @property
    def grid(self) -> Surface:
        """The surface that numbers the voxels: the atlas's after `on`, and else the file's."""
        return self.atlas_surface or self.file_surface

    @property
    def placed(self) -> Placed:
        """The image's file and surface, for `check_space`."""
        return Placed(self.path, self.grid, 0)

    def read_voxels(self, voxels: Array, volumes: Array) -> Array:
        """Return unscaled values, as volumes × voxels. The voxels are places of `grid`."""
        return self.read_places(self.grid.places_in(self.file_surface, voxels), volumes)

    def has_places(self, places: Array) -> Array:
        """Return whether the file has data at each place, numbered as for `read_places`."""
        return places >= 0

    def read_map(self, voxels: Array) -> Array:
        """Return the scaled values of a single map at these places of `grid`.

        A place that the file has no data for is 0, whatever the intercept.
        """
        places, (slope, intercept) = self.grid.places_in(self.file_surface, voxels), self.scaling
        stored = self.read_places(places, np.zeros(1, dtype=int))[0]
        return np.where(self.has_places(places), stored * np.float64(slope) + intercept, 0)

    def on(self, atlas: Placed | None) -> Self:
        """Return this image with its vertices and voxels numbered as the atlas's are.

        Raises:
            VoxfcError: If the atlas is a volume, or its meshes or subcortical voxels differ.
        """
        if atlas is None:
            return self
        if not isinstance(wanted := atlas.grid, Surface):
            raise VoxfcError(
                f"{self.path} holds {self.format_name} surface data, and {atlas.path.name} is a "
                "volume atlas. Give --atlas its surface version (.dlabel.nii, .annot or "
                ".label.gii), or use scans in a volume."
            )
        own, warnings = self.file_surface, list(self.warnings)
        for side, has, needs in zip(SIDES, own.vertices, wanted.vertices, strict=True):
            if needs and not has:
                raise VoxfcError(
                    f"{self.path} lacks the {side} hemisphere's cortex, where {atlas.path} has "
                    "regions. Give a scan with both hemispheres."
                )
            if needs and has != needs:
                is_own = is_own_space(self.placed.space)
                whose = ", on the participant’s own mesh" if is_own else ""
                otherwise = "" if is_own else ", or the atlas of their density"
                raise VoxfcError(
                    f"{self.path} has {density(has)} in the {side} hemisphere{whose}, and "
                    f"{atlas.path} has {density(needs)}. Use scans on the atlas's mesh{otherwise}."
                )
        if wanted.box and not own.box:
            warnings.append(NO_SUBCORTEX)
        elif wanted.box and not wanted.shares_voxels(own):
            raise VoxfcError(
                f"{self.path} has subcortical {describe_voxels(own.box_affine)}, and {atlas.path} "
                f"has {describe_voxels(wanted.box_affine)}. Use the atlas of the scans' density."
            )
        return replace(self, atlas_surface=wanted, warnings=warnings)
