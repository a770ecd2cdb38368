"""The numbering of surface data: two hemispheres' vertices, and any subcortical voxels."""

import re
from dataclasses import astuple, dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from voxfc_cli.arrays import Array
from voxfc_cli.files import fingerprint

SIDES = ("left", "right")
TEMPLATES = {"fsaverage": "fsaverage", "fs_?LR": "fsLR", "onavg": "onavg", "civet": "CIVET"}
DENSITIES = {
    2562: "fsaverage4",
    10242: "fsaverage5",
    32492: "fsLR 32k",
    40962: "fsaverage6",
    59292: "fsLR 59k",
    163842: "fsaverage or fsLR 164k",
}


def template_in(name: str) -> str | None:
    """Return the family of meshes that a file name shows, or None.

    >>> template_in("a_space-fsaverage5_bold.func.gii"), template_in("S1200.32k_fs_LR.dlabel.nii")
    ('fsaverage', 'fsLR')
    """
    return next((known for form, known in TEMPLATES.items() if re.search(form, name, re.I)), None)


def density(vertices: int) -> str:
    """Describe a hemisphere's number of vertices, with the template that it suggests.

    >>> density(10242)
    '10,242 vertices (fsaverage5)'
    """
    return f"{vertices:,} vertices" + (f" ({DENSITIES[vertices]})" if vertices in DENSITIES else "")


def describe_voxels(affine: tuple[tuple[float, ...], ...]) -> str:
    """Describe the size of a grid's voxels and the position of its first, for a message."""
    sizes = " × ".join(f"{size:.4g}" for size in voxel_sizes(np.array(affine)))
    corner = ", ".join(f"{row[3]:g}" for row in affine[:3])
    return f"voxels of {sizes} mm from ({corner})"


@dataclass(frozen=True)
class Surface:
    """The counterpart of a `Grid` for surface data.

    A place is a vertex or a subcortical voxel, and the rest of voxfc calls either a voxel. Places
    are numbered through the left hemisphere, the right one, and then a box of voxels in row-major
    order. All the scans of a run are read onto the atlas's surface, so unlike grids, no two ever
    have to be reconciled.
    """

    vertices: tuple[int, int]  # how many on the left and the right; 0 for an absent hemisphere
    box: tuple[int, ...] = ()  # the shape of the subcortical grid, if there is one
    box_affine: tuple[tuple[float, ...], ...] = ()  # 4 × 4, from its indices to mm
    mesh: str = ""  # the mesh's fingerprint, once one is chosen
    spacing_mm: float = 0.0  # the mesh's median edge, or without a cortex the shortest voxel side

    @property
    def n_vertices(self) -> int:
        """The number of vertices in both hemispheres together."""
        return sum(self.vertices)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of places, as the shape of a one-dimensional grid."""
        return (self.n_vertices + (int(np.prod(self.box)) if self.box else 0),)

    @property
    def voxel_mm(self) -> Array:
        """The typical step between neighbouring places in mm, as an array of one value."""
        return np.array([self.spacing_mm])

    @property
    def key(self) -> str:
        """A fingerprint of all the fields."""
        return fingerprint(astuple(self))

    def matches(self, other: object) -> bool:
        """Return whether the other is the same surface."""
        return self == other

    shares_lattice = matches

    def renumbered(self, voxels: Array, whole: object) -> Array:
        """Return the voxels unchanged, since the scans of a run share one surface."""
        return voxels

    def indices(self, places: Array) -> Array:
        """Return the indices in the box of these subcortical places, as places × 3."""
        return np.column_stack(np.unravel_index(places - self.n_vertices, self.box))

    def coordinates(self, places: Array, points: Array) -> Array:
        """Return the places' positions in mm as places × 3, given the mesh's `points`."""
        found, is_vertex = np.empty((len(places), 3)), places < self.n_vertices
        found[is_vertex] = points[places[is_vertex]]
        if not is_vertex.all():
            found[~is_vertex] = apply_affine(self.box_affine, self.indices(places[~is_vertex]))
        return found

    def _into_box_of(self, other: "Surface") -> Array:
        """Return the affine from this box's indices to the other's."""
        return np.linalg.solve(other.box_affine, self.box_affine)

    def shares_voxels(self, other: "Surface") -> bool:
        """Return whether the boxes differ at most in extent, and in their axes' order and sign."""
        mapping = self._into_box_of(other)
        steps = np.abs(np.rint(mapping[:3, :3]))
        return np.allclose(mapping, np.rint(mapping), atol=5e-3) and steps.sum() == 3

    def places_in(self, other: "Surface", places: Array) -> Array:
        """Return these places as another surface numbers them, or −1 for a voxel it lacks."""
        found = np.full(len(places), -1)
        left, subcortical = places < self.vertices[0], places >= self.n_vertices
        right = ~left & ~subcortical
        found[left] = places[left]
        found[right] = places[right] - self.vertices[0] + other.vertices[0]
        if subcortical.any() and other.box:
            moved = apply_affine(self._into_box_of(other), self.indices(places[subcortical]))
            indices = np.rint(moved).astype(int)
            inside = ((indices >= 0) & (indices < other.box)).all(axis=1)
            flat = np.ravel_multi_index(tuple(indices.T), other.box, mode="clip")
            found[subcortical] = np.where(inside, flat + other.n_vertices, -1)
        return found

    def __str__(self) -> str:
        parts = ["{:,} + {:,} vertices".format(*self.vertices)] if self.n_vertices else []
        return " and ".join([*parts, describe_voxels(self.box_affine)] if self.box else parts)
