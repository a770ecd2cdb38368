"""An atlas on a surface, with the mesh that gives its distances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels, with_table
from voxfc_cli.inputs.atlases.surface_labels import read_surface_labels
from voxfc_cli.inputs.atlases.templates import midthickness, template_for
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.meshes import Mesh, read_meshes
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.images.surfaces import SIDES, Surface, density, template_in

# On its own mesh, over three quarters of a parcel's edges stay within it.
LEAST_COHERENCE = 0.4


class NoMesh(VoxfcError):
    """The labels were read, so scans can still be held against `placed`."""

    placed: Placed


@dataclass(frozen=True, kw_only=True)
class SurfaceAtlas(Atlas):
    surface: Surface
    places: NDArray[Any]  # those that `labels` are of
    mesh: Mesh
    mesh_name: str  # a template's, or else the files'

    @property
    def coordinates(self) -> NDArray[Any]:
        return self.surface.coordinates(self.places, self.mesh.points)

    def centres(self) -> dict[int, list[float]]:
        points = self.coordinates
        present = np.unique(self.labels).tolist()
        return {k: points[self.labels == k].mean(axis=0).round(2).tolist() for k in present}

    def parcels(self, grid: Space) -> Parcels:
        order = np.argsort(self.labels, kind="stable")
        return Parcels(self.surface, self.places[order].astype(np.int32), self.labels[order], {})


def _standard_mesh(path: Path, surface: Surface, sides: list[int]) -> tuple[Mesh, str, str]:
    """The mesh, its name and its family."""
    template = template_for(surface.vertices, template_in(path.name))
    parts = [midthickness(template, side) for side in sides] if template else [None]
    if template and all(parts):
        return Mesh.joined(list(filter(None, parts))), template.name, template.family
    fetch = template and f"Run `voxfc fetch --surface {template.name}` with a network, or give"
    error = NoMesh(
        f"{path} has {density(max(surface.vertices))} in a hemisphere, and there is no "
        f"mesh for it here to give their distances. {fetch or 'Give'} "
        "--surface with each hemisphere's midthickness mesh."
    )
    error.placed = Placed(path, surface, 0)
    raise error


def _coherence(mesh: Mesh, labels: NDArray[Any]) -> float:
    """The share of the edges between labelled vertices that stay within a region."""
    a, b = labels[mesh.edges].T
    both = (a > 0) & (b > 0)
    return float((a == b)[both].mean()) if both.any() else 1.0


def _spacing(mesh: Mesh, surface: Surface) -> float:
    if not surface.n_vertices:
        return float(min(surface.voxel_sizes))
    ends = mesh.points[mesh.edges]
    return round(float(np.median(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))), 3)


def _require_distinct_points(atlas: SurfaceAtlas) -> None:
    rows, counts = np.unique(np.c_[atlas.labels, atlas.coordinates], axis=0, return_counts=True)
    if len(labels := np.unique(rows[counts > 1, 0]).astype(int)):
        raise VoxfcError(
            f"On {atlas.mesh_name}, two vertices of region {some(labels)} lie at one point, so "
            "their covariance cannot be modelled. Give --surface a mesh without doubled vertices."
        )


def read_surface_atlas(path: Path, table: Path | None, meshes: Sequence[Path]) -> SurfaceAtlas:
    found = read_surface_labels(path)
    surface, warnings = found.surface, list(found.warnings)
    sides, family = [side for side in (0, 1) if surface.vertices[side]], template_in(path.name)
    files = {"atlas_right": found.right} if found.right else {}
    mesh, name = Mesh.joined([]), ""
    if meshes and sides:
        given = read_meshes(meshes, sides)
        for side, file in given.items():
            if len(file.mesh.points) != surface.vertices[side]:
                raise VoxfcError(
                    f"{file.path} has {density(len(file.mesh.points))}, and {path} has "
                    f"{density(surface.vertices[side])} in the {SIDES[side]} hemisphere. Give "
                    "--surface the mesh of the atlas's and the scans' density."
                )
            files[f"surface_{SIDES[side]}"] = file.path
            warnings += file.warnings
        mesh = Mesh.joined([file.mesh for file in given.values()])
        name = " and ".join(file.path.name for file in given.values())
        family = family or template_in(name)
    elif sides:
        mesh, name, family = _standard_mesh(path, surface, sides)
    if _coherence(mesh, found.labels) < LEAST_COHERENCE:
        doubt = (
            f"The regions of {path} fall to pieces on {name}, so the atlas seems made for another "
            "mesh with as many vertices, or its hemispheres are swapped. Give --surface its own."
        )
        if not meshes:
            raise VoxfcError(doubt)
        warnings.append(doubt)
    surface = replace(surface, mesh=mesh.fingerprint, spacing_mm=_spacing(mesh, surface))
    places = np.flatnonzero(found.labels)
    names, doubts = with_table(path, table, found.names)
    atlas = SurfaceAtlas(
        placed=Placed(path, surface, 0, family),
        table=table,
        labels=found.labels[places].astype(np.int32),
        names=names,
        warnings=warnings + doubts,
        companions=files,
        surface=surface,
        places=places,
        mesh=mesh,
        mesh_name=name,
    )
    _require_distinct_points(atlas)
    return atlas
