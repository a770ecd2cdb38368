"""What every format of volume gives: where its voxels lie, and their values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.grids import Grid, stored_positions, turned
from voxfc_cli.inputs.images.spaces import Placed


@dataclass(frozen=True, kw_only=True)
class Image(ABC):
    """An image's header. `shape` is the three spatial axes as they are stored."""

    path: Path
    shape: tuple[int, ...]
    volumes: int
    affine: NDArray[Any]  # to mm
    tr: float = 0.0  # in seconds; 0 where the file does not say
    space_code: int = 0  # NIfTI's, for the kind of space
    scaling: tuple[float, float] = (1.0, 0.0)  # the slope and intercept of the stored values
    warnings: list[str] = field(default_factory=list)

    @abstractmethod
    def read_stored(self, positions: NDArray[Any], volumes: NDArray[Any]) -> NDArray[Any]:
        """Volumes × positions, unscaled. A position counts along the first stored axis first."""

    def require_whole(self, checksum: bool = False) -> None:
        """Raise if the file is cut off. With `checksum`, look for damage inside it too."""
        self.read_stored(np.zeros(1, dtype=int), np.array([self.volumes - 1]))

    def _first_volume(self) -> NDArray[Any]:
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

    def read_voxels(self, voxels: NDArray[Any], volumes: NDArray[Any]) -> NDArray[Any]:
        """Volumes × voxels, unscaled. Voxels are row-major indices into `grid`."""
        return self.read_stored(stored_positions(voxels, self.shape, self.affine), volumes)

    def read_volume(self) -> NDArray[Any]:
        """A 3D image, scaled, on the axes of its grid."""
        data = self._first_volume().reshape(self.shape, order="F")
        if self.scaling != (1, 0):
            data = data * np.float64(self.scaling[0]) + self.scaling[1]
        return turned(data, self.affine)
