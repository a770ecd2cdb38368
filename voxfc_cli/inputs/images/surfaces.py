"""The places that surface data have: two hemispheres' vertices, and any subcortical voxels."""

import re
from dataclasses import astuple, dataclass

import numpy as np
from nibabel.affines import apply_affine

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
    """The family of meshes that a file name shows.

    >>> template_in("a_space-fsaverage5_bold.func.gii"), template_in("S1200.32k_fs_LR.dlabel.nii")
    ('fsaverage', 'fsLR')
    """
    return next((known for form, known in TEMPLATES.items() if re.search(form, name, re.I)), None)


def density(vertices: int) -> str:
    """A hemisphere's size, with the template that it suggests.

    >>> density(10242)
    '10,242 vertices (fsaverage5)'
    """
    return f"{vertices:,} vertices" + (f" ({DENSITIES[vertices]})" if vertices in DENSITIES else "")


@dataclass(frozen=True)
class Surface:
    """Places are numbered through the left's vertices, the right's, and then a box of voxels.

    The rest of voxfc calls each place a voxel. All the scans of a run are read onto the atlas's
    surface, so unlike grids, no two ever have to be reconciled.
    """

    vertices: tuple[int, int]  # 0 for a hemisphere that is absent
    box: tuple[int, ...] = ()
    box_affine: tuple[tuple[float, ...], ...] = ()
    mesh: str = ""  # its fingerprint, once one is chosen
    spacing_mm: float = 0.0

    @property
    def n_vertices(self) -> int:
        return sum(self.vertices)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_vertices + (int(np.prod(self.box)) if self.box else 0),)

    @property
    def voxel_mm(self) -> Array:
        return np.array([self.spacing_mm])

    @property
    def key(self) -> str:
        return fingerprint(astuple(self))

    def matches(self, other: object) -> bool:
        return self == other

    shares_lattice = matches

    def renumbered(self, voxels: Array, whole: object) -> Array:
        return voxels

    def indices(self, places: Array) -> Array:
        """Subcortical places as rows of i, j and k."""
        return np.column_stack(np.unravel_index(places - self.n_vertices, self.box))

    def coordinates(self, places: Array, points: Array) -> Array:
        """In mm. `points` are those of the mesh."""
        found, is_vertex = np.empty((len(places), 3)), places < self.n_vertices
        found[is_vertex] = points[places[is_vertex]]
        if not is_vertex.all():
            found[~is_vertex] = apply_affine(self.box_affine, self.indices(places[~is_vertex]))
        return found

    def _into_box_of(self, other: "Surface") -> Array:
        return np.linalg.solve(other.box_affine, self.box_affine)

    def shares_voxels(self, other: "Surface") -> bool:
        """Whether the boxes differ at most in their extent, and the order and sense of axes."""
        mapping = self._into_box_of(other)
        steps = np.abs(np.rint(mapping[:3, :3]))
        return np.allclose(mapping, np.rint(mapping), atol=5e-3) and steps.sum() == 3

    def places_in(self, other: "Surface", places: Array) -> Array:
        """The same vertices and voxels as another surface numbers them, or −1 where it cannot."""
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

    @property
    def voxel_sizes(self) -> list[float]:
        return list(np.linalg.norm(np.array(self.box_affine)[:3, :3], axis=0))

    @property
    def voxels_in_words(self) -> str:
        sizes = " × ".join(f"{size:.4g}" for size in self.voxel_sizes)
        corner = ", ".join(f"{row[3]:g}" for row in self.box_affine[:3])
        return f"voxels of {sizes} mm from ({corner})"

    def __str__(self) -> str:
        parts = ["{:,} + {:,} vertices".format(*self.vertices)] * bool(self.n_vertices)
        return " and ".join(parts + ([self.voxels_in_words] if self.box else []))
