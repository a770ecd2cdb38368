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
from voxfc_cli.inputs.images import gifti
from voxfc_cli.inputs.images.surfaces import SIDES
from voxfc_cli.inputs.sources import first_bytes

FREESURFER_MAGIC = b"\xff\xff\xfe"
FARTHEST_MM = 1e5
DISTORTED_SHAPES = r"infl(ated)?(?![a-z])|spher(e|ical)|flat"


@dataclass(frozen=True)
class Mesh:
    """A triangle mesh of one or both hemispheres."""

    points: Array  # vertices × 3, in mm
    triangles: Array  # triangles × 3, as indices of points

    @classmethod
    def joined(cls, parts: Sequence["Mesh"]) -> "Mesh":
        """Return one mesh with the parts' vertices in order, as little-endian 32-bit numbers."""
        points, triangles = np.empty((0, 3)), np.empty((0, 3))
        for part in parts:
            triangles = np.vstack([triangles, part.triangles + np.int64(len(points))])
            points = np.vstack([points, part.points])
        return cls(points.astype("<f4"), triangles.astype("<i4"))

    @property
    def edges(self) -> Array:
        """Each triangle's three edges, as rows of two vertices. Most edges appear twice."""
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    @property
    def fingerprint(self) -> str:
        """A short checksum of the points and the triangles."""
        return hashlib.sha256(self.points.tobytes() + self.triangles.tobytes()).hexdigest()[:16]


@dataclass(frozen=True)
class MeshFile:
    """One hemisphere's mesh, with the file that it was read from."""

    path: Path
    mesh: Mesh
    side: int | None  # as its header states it: 0 for left and 1 for right
    warnings: list[str]


def _not_a_mesh(path: Path, cause: object) -> VoxfcError:
    return VoxfcError(
        f"{path} is no usable mesh: {cause}. Give a .surf.gii, or a FreeSurfer surface such as "
        "lh.pial."
    )


def read_mesh(path: Path) -> MeshFile:
    """Read and check a mesh in GIFTI or FreeSurfer's format."""
    side, kind = None, ""
    if first_bytes(path).startswith(FREESURFER_MAGIC):
        try:
            with warnings.catch_warnings(action="ignore"):
                points, triangles = read_geometry(path)[:2]
        except (ValueError, IndexError) as error:
            raise _not_a_mesh(path, f"it is cut off or damaged ({error})") from None
    elif ".gii" in path.name.lower():  # the name of an unfinished download has a further suffix
        image = gifti.read_gifti(path)
        found = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
        if not all(len(own) == 1 and np.shape(own[0].data)[1:] == (3,) for own in found):
            raise _not_a_mesh(path, "it does not hold points and triangles")
        points, triangles = (own[0].data for own in found)
        side, kind = gifti.stated_side(image), gifti.stated(image, "GeometricType")
    else:
        raise _not_a_mesh(path, "its format is unknown")
    if not len(triangles) or triangles.min() < 0 or triangles.max() >= len(points):
        raise _not_a_mesh(path, "its triangles name vertices that it lacks")
    if not (np.abs(points) < FARTHEST_MM).all():
        raise _not_a_mesh(path, "some of its points are not numbers, or lie far outside any head")
    doubts = []
    if re.search(DISTORTED_SHAPES, f"{path.name} {kind}".lower()):
        doubts.append(
            f"{path} looks like an inflated, spherical or flat mesh, whose distances are not "
            "the cortex's. Give --surface the midthickness, or else the pial surface."
        )
    return MeshFile(path, Mesh.joined([Mesh(points, triangles)]), side, doubts)


def _side(file: MeshFile) -> int | None:
    """Return the side that a file's name shows, or else its header. The two must not differ."""
    if (named := gifti.side_of(file.path)) is None:
        return file.side
    gifti.require_side(file.path, file.side, named)
    return named


def read_meshes(paths: Sequence[Path], wanted: Sequence[int]) -> dict[int, MeshFile]:
    """Read the meshes that --surface names, and return them by side.

    Args:
        paths: One or two files. Those that show no side are taken as left and then right.
        wanted: The sides that are needed, 0 for left and 1 for right. If one of them is not among
            the files, it is found by the name of the other.
    """
    if len(paths) > 2:
        raise VoxfcError(f"--surface is given {len(paths)} times. Give one for each hemisphere.")
    found: dict[int, MeshFile] = {}
    for file in sorted(map(read_mesh, paths), key=lambda file: _side(file) is None):
        if (side := _side(file)) is None:
            side = next(k for k in (*wanted, 0, 1) if k not in found)
        if side in found or any(file.path.samefile(other.path) for other in found.values()):
            raise VoxfcError(
                f"{paths[0]} and {paths[1]} are of the same hemisphere. Give --surface once for "
                "the left and once for the right."
            )
        found[side] = file
    for side in sorted(set(wanted) - set(found)):
        other = gifti.opposite(paths[0])
        if other is None or not other.exists():
            raise VoxfcError(
                f"--surface {paths[0]} is one hemisphere, and there is no mesh of the "
                f"{SIDES[side]} one{f' ({other})' if other else ''}. Give --surface for that too."
            )
        found[side] = read_mesh(other)
        gifti.require_side(other, found[side].side, side)
    return {side: found[side] for side in wanted}
