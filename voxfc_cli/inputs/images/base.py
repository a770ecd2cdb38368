"""What every format of volume gives: where its voxels lie, and their values.

What every format of surface data gives, and reading it onto an atlas's surface.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.grids import Grid, stored_positions, turned
from voxfc_cli.inputs.images.spaces import Placed, is_own_space, space_of
from voxfc_cli.inputs.images.surfaces import SIDES, Surface, density


@dataclass(frozen=True, kw_only=True)
class Image(ABC):
    """An image's header. `shape` is the three spatial axes as they are stored."""

    path: Path
    shape: tuple[int, ...]
    volumes: int
    affine: Array  # to mm
    tr: float = 0.0  # in seconds; 0 where the file does not say
    space_code: int = 0  # NIfTI's, for the kind of space
    scaling: tuple[float, float] = (1.0, 0.0)  # the slope and intercept of the stored values
    warnings: list[str] = field(default_factory=list)

    @abstractmethod
    def read_stored(self, positions: Array, volumes: Array) -> Array:
        """Volumes × positions, unscaled. A position counts along the first stored axis first."""

    def require_whole(self, checksum: bool = False) -> None:
        """Raise if the file is cut off. With `checksum`, look for damage inside it too."""
        self.read_stored(np.zeros(1, dtype=int), np.array([self.volumes - 1]))

    def _first_volume(self) -> Array:
        return self.read_stored(np.arange(np.prod(self.shape)), np.zeros(1, dtype=int))[0]

    @property
    def grid(self) -> Grid:
        return Grid.of(self.shape, self.affine)

    @property
    def placed(self) -> Placed:
        return Placed(self.path, self.grid, self.space_code)

    @property
    def reads_in_parts(self) -> bool:
        """Whether some voxels can be read without going through the whole file."""
        return False

    def on(self, atlas: Placed | None) -> Self:
        """Raises unless the atlas can be brought to this image's grid."""
        if atlas and not isinstance(atlas.grid, Grid):
            raise VoxfcError(
                f"{self.path} is a volume, and {atlas.path.name} is a surface atlas. Give --atlas "
                "a label image, or use scans on that surface (.dtseries.nii or .func.gii)."
            )
        return self

    def read_voxels(self, voxels: Array, volumes: Array) -> Array:
        """Volumes × voxels, unscaled. Voxels are row-major indices into `grid`."""
        return self.read_stored(stored_positions(voxels, self.shape, self.affine), volumes)

    def read_volume(self) -> Array:
        """A 3D image, scaled, on the axes of its grid."""
        data = self._first_volume().reshape(self.shape, order="F")
        if self.scaling != (1, 0):
            data = data * np.float64(self.scaling[0]) + self.scaling[1]
        return turned(data, self.affine)


@dataclass(frozen=True, kw_only=True)
class SurfaceImage(ABC):
    """A header. Its fields are those of an `Image`, where it has them."""

    format_name: ClassVar[str]

    path: Path
    own: Surface
    volumes: int
    tr: float = 0.0
    scaling: tuple[float, float] = (1.0, 0.0)
    warnings: list[str] = field(default_factory=list)
    target: Surface | None = None  # the atlas's, which then numbers the voxels

    @abstractmethod
    def read_places(self, places: Array, volumes: Array) -> Array:
        """Volumes × places of its own surface, unscaled, and zero where it has no data."""

    @abstractmethod
    def require_whole(self, checksum: bool = False) -> None:
        """Raise if the file is cut off."""

    @property
    def reads_in_parts(self) -> bool:
        """Whether some voxels can be read without going through the whole file."""
        return False

    @property
    def grid(self) -> Surface:
        return self.target or self.own

    @property
    def placed(self) -> Placed:
        return Placed(self.path, self.grid, 0)

    def read_voxels(self, voxels: Array, volumes: Array) -> Array:
        return self.read_places(self.grid.places_in(self.own, voxels), volumes)

    def on(self, atlas: Placed | None) -> Self:
        """This image with the atlas's numbering. Raises unless the two can be joined."""
        if atlas is None:
            return self
        if not isinstance(wanted := atlas.grid, Surface):
            raise VoxfcError(
                f"{self.path} holds {self.format_name} surface data, and {atlas.path.name} is a "
                "volume atlas. Give --atlas its surface version (.dlabel.nii, .annot or "
                ".label.gii), or use scans in a volume."
            )
        for side, has, needs in zip(SIDES, self.own.vertices, wanted.vertices, strict=True):
            if needs and not has:
                raise VoxfcError(
                    f"{self.path} lacks the {side} hemisphere's cortex, where {atlas.path} has "
                    "regions. Give a scan with both hemispheres."
                )
            if needs and has != needs:
                is_own = is_own_space(space_of(self.path.name))
                raise VoxfcError(
                    f"{self.path} has {density(has)} in the {side} hemisphere"
                    f"{', on the participant’s own mesh' * is_own}, and {atlas.path} has "
                    f"{density(needs)}. Use scans on the atlas's mesh"
                    f"{', or the atlas of their density' * (not is_own)}."
                )
        if wanted.box and self.own.box and not wanted.shares_voxels(self.own):
            raise VoxfcError(
                f"{self.path} has subcortical {self.own.voxels_in_words}, and {atlas.path} has "
                f"{wanted.voxels_in_words}. Use the atlas of the scans' density."
            )
        lacking = ["the scan has no subcortex, so it is left out of the atlas's regions there"]
        warnings = self.warnings + lacking * bool(wanted.box and not self.own.box)
        return replace(self, target=wanted, warnings=warnings)
