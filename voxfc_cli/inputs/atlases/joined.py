"""Several atlases as one, such as one of the cortex and one of the subcortex.

The first keeps its labels, and each later one's are shifted above the highest so far. Where they
overlap, the earlier atlas keeps the voxel.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.labels import LabelColumns
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.atlases.surface_atlas import SurfaceAtlas
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.surfaces import Surface

Part = tuple[Atlas, int]  # an atlas, and what is added to its labels
HIGHEST_LABEL = 2**31 - 1


def role_in(role: str, place: int) -> str:
    """Return the role of a file of the atlas at this place, counted from 0.

    >>> role_in("labels", 0), role_in("labels", 1)
    ('labels', 'labels_2')
    """
    return f"{role}_{place + 1}" if place else role


def _name(atlas: Atlas, label: int, shift: int) -> str:
    """Return a region's name in the joined atlas. One that has none is called by its new label."""
    name = atlas.names[label]
    return f"region_{label + shift}" if name == f"region_{label}" else name


def _overlaid(grid: Space, parts: list[Part], layers: list[Parcels]) -> Parcels:
    """Lay each part's parcels under those before it, and warn of the voxels that it loses."""
    voxels, labels = np.empty((2, 0), dtype=int)
    beyond, warnings = dict[int, float](), list[str]()
    for (atlas, shift), layer in zip(parts, layers, strict=True):
        is_free = ~np.isin(layer.voxels, voxels)
        voxels = np.concatenate([voxels, layer.voxels[is_free]])
        labels = np.concatenate([labels, layer.labels[is_free] + shift])
        beyond |= {label + shift: share for label, share in layer.beyond_view.items()}
        warnings += layer.warnings
        if lost := int((~is_free).sum()):
            losers = (_name(atlas, k, shift) for k in np.unique(layer.labels[~is_free]).tolist())
            warnings.append(
                f"{atlas.path} overlaps an earlier atlas in {counted(lost, 'voxel')} on the grid "
                f"of {grid}. The earlier one keeps them, which shrinks "
                f"{some(losers, 5)}. To keep those whole, give "
                "their --atlas first."
            )
    return Parcels.sorted(grid, voxels, labels, beyond, *warnings)


@dataclass(frozen=True, kw_only=True)
class JoinedAtlas(Atlas):
    """Label images and spheres, each of which is brought to a scan's grid from its own."""

    parts: list[Part]

    def centres(self) -> dict[int, list[float]]:
        return {k + shift: xyz for own, shift in self.parts for k, xyz in own.centres().items()}

    def parcels(self, grid: Space) -> Parcels:
        return _overlaid(grid, self.parts, [atlas.parcels(grid) for atlas, _ in self.parts])


def _columns(parts: list[Part]) -> LabelColumns:
    """Join the label tables' columns, with each atlas's own networks under one heading."""
    joined: LabelColumns = defaultdict(dict)
    for atlas, shift in parts:
        own = atlas.label_columns()
        networks = find_networks(None, atlas.names, own.copy).of_region
        for heading, cells in (own | {"network": networks}).items():
            joined[heading] |= {label + shift: cell for label, cell in cells.items()}
    return dict(joined)


def _common_fields(parts: list[Part]) -> dict[str, Any]:
    """Return the fields of the joined atlas that do not depend on where its regions lie."""
    names, origins, files = {}, {}, dict[str, Path]()
    for place, (atlas, shift) in enumerate(parts):
        for label in atlas.names:
            names[label + shift] = _name(atlas, label, shift)
            origins[label + shift] = atlas.path.name, label
        files |= {role_in(role, place): path for role, path in atlas.files.items()}
    warnings = [text for atlas, _ in parts for text in atlas.warnings]
    spaces = {atlas.placed.space: atlas.path.name for atlas, _ in parts if atlas.placed.space}
    if len({space.casefold() for space in spaces}) > 1:
        listing = some(f"{name} in {space}" for space, name in spaces.items())
        warnings.append(f"The atlases are in several spaces ({listing}). Use the scans' for all.")
    return {
        "table": None,
        "names": names,
        "warnings": warnings,
        "companions": files,
        "columns": _columns(parts),
        "origins": origins,
        "spheres": frozenset(k + shift for atlas, shift in parts for k in atlas.spheres),
    }


def _places_on(surface: Surface, atlas: SurfaceAtlas) -> Array:
    """Return an atlas's vertices and voxels as `surface` numbers them, which must have them all."""
    own = atlas.surface
    sides = zip(own.vertices, surface.vertices, strict=True)
    fits = all(count in (0, wanted) for count, wanted in sides)
    if fits and (not own.box or own.shares_voxels(surface)):
        places = own.places_in(surface, atlas.places)
        if places.min() >= 0:
            return places
    raise VoxfcError(
        f"{atlas.path} has {own}, and the other atlases have {surface}. Give atlases of the "
        "scans' density."
    )


def _on_surface(parts: list[Part], atlases: list[SurfaceAtlas]) -> SurfaceAtlas:
    """Join surface atlases, on the mesh of the one with most cortex."""
    cortex = max(atlases, key=lambda atlas: atlas.surface.n_vertices)
    boxed = next((atlas.surface for atlas in atlases if atlas.surface.box), cortex.surface)
    surface = replace(cortex.surface, box=boxed.box, box_affine=boxed.box_affine)
    layers = [Parcels(surface, _places_on(surface, own), own.labels, {}) for own in atlases]
    parcels, fields = _overlaid(surface, parts, layers), _common_fields(parts)
    fields["warnings"] += parcels.warnings
    return replace(
        cortex,
        **fields,
        placed=replace(cortex.placed, grid=surface),
        surface=surface,
        places=parcels.voxels,
        labels=parcels.labels,
    )


def join_atlases(atlases: list[Atlas]) -> Atlas:
    """Return the atlases as one. They must all be in a volume, or all on a surface."""
    if len(atlases) == 1:
        return atlases[0]
    parts, highest = [], 0
    for atlas in atlases:
        parts.append((atlas, highest))
        highest += max(atlas.names)
    if highest > HIGHEST_LABEL:
        raise VoxfcError(f"Joined to {atlases[0].path}, labels reach {highest:,}. Use lower ones.")
    if on_surface := [atlas for atlas in atlases if isinstance(atlas, SurfaceAtlas)]:
        if others := [atlas for atlas in atlases if not isinstance(atlas, SurfaceAtlas)]:
            raise VoxfcError(
                f"{on_surface[0].path} is a surface atlas, and {others[0].path} is not. For CIFTI "
                "scans give each as a .dlabel.nii, and for volumes each as a label image."
            )
        return _on_surface(parts, on_surface)
    # The scans are checked against one that says which space it is in.
    placed = next((atlas.placed for atlas in atlases if atlas.placed.space), atlases[0].placed)
    labels = np.concatenate([atlas.labels + shift for atlas, shift in parts])
    return JoinedAtlas(**_common_fields(parts), placed=placed, labels=labels, parts=parts)
