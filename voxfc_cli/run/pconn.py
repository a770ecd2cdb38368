"""Region-by-region matrices as CIFTI's .pconn.nii, which Connectome Workbench shows."""

import re
from dataclasses import dataclass

import numpy as np
from nibabel import cifti2

from voxfc_cli.arrays import Array
from voxfc_cli.inputs.images.cifti import CORTICES
from voxfc_cli.inputs.images.surfaces import Surface


@dataclass(frozen=True)
class SurfaceRegions:
    """A surface, and the places of each region's vertices and voxels on it."""

    surface: Surface
    places: list[Array]  # of each region, in the order of a matrix's rows


class PconnFiles:
    """A maker of .pconn.nii files for one set of regions.

    The XML is most of a file and the same in each, so it is made once. Regions with no vertex or
    voxel are left out, since a CIFTI parcel cannot be empty.
    """

    def __init__(self, regions: SurfaceRegions, names: list[str]) -> None:
        surface, voxels, vertices = regions.surface, [], []
        self._rows = [row for row, own in enumerate(regions.places) if len(own)]
        for row in self._rows:
            ends = np.searchsorted(regions.places[row], np.cumsum(surface.vertices))
            left, right, inner = np.split(regions.places[row], ends)
            sides = zip(CORTICES, (left, right - surface.vertices[0]), strict=True)
            vertices.append({name: own for name, own in sides if len(own)})
            voxels.append(surface.indices(inner) if len(inner) else np.empty((0, 3), dtype=int))
        has_voxels = any(map(len, voxels))
        axis = cifti2.ParcelsAxis(
            [re.sub(r"[\x00-\x1f]", " ", names[row]) for row in self._rows],
            voxels,
            vertices,
            np.array(surface.box_affine) if has_voxels else None,
            surface.box if has_voxels else None,
            {name: size for name, size in zip(CORTICES, surface.vertices, strict=True) if size},
        )
        header = cifti2.Cifti2Header.from_axes((axis, axis))
        header.matrix.metadata = cifti2.Cifti2MetaData(Provenance="Made by voxfc")
        empty = np.zeros((len(axis), len(axis)), np.float32)
        image = cifti2.Cifti2Image(empty, header)
        image.nifti_header.set_intent("ConnParcels", name="ConnParcels")
        self._start = image.to_bytes()[: -empty.nbytes]

    def of(self, matrix: Array) -> bytes:
        """Return the bytes of the file for a matrix of regions × regions."""
        values = matrix[np.ix_(self._rows, self._rows)].astype(np.float32)
        return bytes(self._start + values.tobytes(order="F"))
