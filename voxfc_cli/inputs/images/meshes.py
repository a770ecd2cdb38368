"""Triangle meshes of the cortex, from GIFTI or FreeSurfer's own format."""

import hashlib
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.freesurfer import read_geometry

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.gifti import (
    opposite,
    read_gifti,
    require_side,
    side_of,
    stated,
    stated_side,
)
from voxfc_cli.inputs.images.surfaces import SIDES
from voxfc_cli.inputs.sources import first_bytes

FREESURFER_MAGIC = b"\xff\xff\xfe"
FARTHEST_MM = 1e5
UNTRUE_SHAPES = r"infl(ated)?(?![a-z])|spher(e|ical)|flat"


@dataclass(frozen=True)
class Mesh:
    points: Array  # in mm
    triangles: Array

    @classmethod
    def joined(cls, parts: Sequence["Mesh"]) -> "Mesh":
        starts = np.cumsum([0, *(len(part.points) for part in parts)])
        points = [np.empty((0, 3)), *(part.points for part in parts)]
        triangles = [part.triangles + start for part, start in zip(parts, starts, strict=False)]
        return cls(
            np.vstack(points).astype("<f4"), np.vstack([np.empty((0, 3)), *triangles]).astype("<i4")
        )

    @property
    def edges(self) -> Array:
        """Each triangle's three, so most are there twice."""
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.points.tobytes() + self.triangles.tobytes()).hexdigest()[:16]


@dataclass(frozen=True)
class MeshFile:
    path: Path
    mesh: Mesh
    side: int | None  # as its header has it
    kind: str  # likewise

    @property
    def warnings(self) -> list[str]:
        found = re.search(UNTRUE_SHAPES, f"{self.path.name} {self.kind}".lower())
        text = (
            f"{self.path} looks like an inflated, spherical or flat mesh, whose distances are not "
            "the cortex's. Give --surface the midthickness, or else the pial surface."
        )
        return [text] * bool(found)


def _not_a_mesh(path: Path, cause: object) -> VoxfcError:
    return VoxfcError(
        f"{path} is no usable mesh: {cause}. Give a .surf.gii, or a FreeSurfer surface such as "
        "lh.pial."
    )


def read_mesh(path: Path) -> MeshFile:
    side, kind = None, ""
    if first_bytes(path).startswith(FREESURFER_MAGIC):
        try:
            with warnings.catch_warnings(action="ignore"):
                points, triangles = read_geometry(path)[:2]
        except (ValueError, IndexError) as error:
            raise _not_a_mesh(path, f"it is cut off or damaged ({error})") from None
    elif ".gii" in path.name.lower():  # a download that is under way has more after it
        image = read_gifti(path)
        found = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
        if not all(len(own) == 1 and np.shape(own[0].data)[1:] == (3,) for own in found):
            raise _not_a_mesh(path, "it does not hold points and triangles")
        points, triangles = (own[0].data for own in found)
        side, kind = stated_side(image), stated(image, "GeometricType")
    else:
        raise _not_a_mesh(path, "its format is unknown")
    if not len(triangles) or triangles.min() < 0 or triangles.max() >= len(points):
        raise _not_a_mesh(path, "its triangles name vertices that it lacks")
    if not (np.abs(points) < FARTHEST_MM).all():
        raise _not_a_mesh(path, "some of its points are not numbers, or lie far outside any head")
    return MeshFile(path, Mesh.joined([Mesh(points, triangles)]), side, kind)


def _side(file: MeshFile) -> int | None:
    if (named := side_of(file.path)) is None:
        return file.side
    require_side(file.path, file.side, named)
    return named


def read_meshes(paths: Sequence[Path], wanted: Sequence[int]) -> dict[int, MeshFile]:
    """The meshes of these sides. Files that show no side are taken as left and then right."""
    if paths[2:]:
        raise VoxfcError(f"--surface is given {len(paths)} times. Give one for each hemisphere.")
    found: dict[int, MeshFile] = {}
    for file in sorted(map(read_mesh, paths), key=lambda file: _side(file) is None):
        side = _side(file)
        side = next(k for k in (*wanted, 0, 1) if k not in found) if side is None else side
        if side in found or any(file.path.samefile(other.path) for other in found.values()):
            raise VoxfcError(
                f"{paths[0]} and {paths[1]} are of the same hemisphere. Give --surface once for "
                "the left and once for the right."
            )
        found[side] = file
    for side in (side for side in wanted if side not in found):
        other = opposite(paths[0])
        if other is None or not other.exists():
            raise VoxfcError(
                f"--surface {paths[0]} is one hemisphere, and there is no mesh of the "
                f"{SIDES[side]} one{f' ({other})' * bool(other)}. Give --surface for that too."
            )
        found[side] = read_mesh(other)
        require_side(other, found[side].side, side)
    return {side: found[side] for side in wanted}
