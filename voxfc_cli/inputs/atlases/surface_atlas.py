"""Atlases on a surface, with the mesh that gives their distances.

The labels come from a .dlabel.nii, or from a pair of .annot or .label.gii files.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.freesurfer import read_annot

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels, region_names
from voxfc_cli.inputs.atlases.labels import BACKGROUND
from voxfc_cli.inputs.atlases.templates import midthickness, template_for
from voxfc_cli.inputs.images.cifti import Cifti, open_cifti
from voxfc_cli.inputs.images.formats import GIFTI, is_cifti
from voxfc_cli.inputs.images.gifti import both_sides, read_gifti, require_side, stated_side
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.meshes import Mesh, read_meshes
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.images.surfaces import SIDES, Surface, density, template_in
from voxfc_cli.inputs.sources import first_bytes

NO_REGION = rf"([lr]h?[._-])?({BACKGROUND})|.*medial[ ._-]?wall.*"
PREFIXES = ("L_", "R_")  # for names that both hemispheres have
# On its own mesh, over three quarters of a parcel's edges stay within it.
LEAST_COHERENCE = 0.4


@dataclass(frozen=True)
class SurfaceLabels:
    """The labels of a surface atlas or of one of its files, without a mesh."""

    surface: Surface
    labels: Array  # one for each place of `surface`; 0 is no region
    names: dict[int, str]  # by label
    warnings: list[str]
    right: Path | None = None  # the right hemisphere's file, if there are two
    # Whether it matters that places which a CIFTI file does not list get no intercept, or that
    # its subcortex is not in mm.
    is_rescaled: bool = False

    @property
    def present(self) -> list[int]:
        """The labels, other than 0, that some vertex or voxel has."""
        return [label for label in np.unique(self.labels).tolist() if label]


def is_surface_atlas(path: Path) -> bool:
    """Return whether a file is an annotation, a GIFTI file or a CIFTI file."""
    return path.name.lower().endswith((".annot", *GIFTI)) or is_cifti(path)


def _is_no_region(name: str) -> bool:
    """Return whether a name is blank, or stands for the background or the medial wall."""
    return bool(re.fullmatch(NO_REGION, name.strip(), re.IGNORECASE)) or not name.strip()


def _from_values(path: Path, values: Array, table: dict[int, str], none: int = 0) -> SurfaceLabels:
    """Check one file's labels, and set the medial wall to 0 under whichever key it has.

    The result's surface is a single hemisphere, until the caller gives it the true one.

    Args:
        path: The file, for messages.
        values: The stored value of each vertex or voxel.
        table: The file's names by key.
        none: The value of a vertex that is in no region. If it is −1, key 0 may be a region.
    """
    values = np.nan_to_num(values.astype(float), nan=none)
    if values.min() < -1 or values.max() >= 2**30 or np.abs(values - np.rint(values)).max() > 1e-2:
        raise VoxfcError(
            f"{path} holds values that are not whole-number labels, as a scan or a probabilistic "
            "map does. Give the atlas's .dlabel.nii, .annot or .label.gii."
        )
    keys = np.rint(values).astype(np.int32)
    walls = [key for key, name in table.items() if key > 0 and _is_no_region(name) and name]
    notes = [
        f"{path}: '{table[key]}' ({counted(count, 'point')}) is taken for no region."
        for key in walls
        if (count := int((keys == key).sum()))
    ]
    names = {k: " ".join(v.split()) for k, v in table.items() if k >= 0 and not _is_no_region(v)}
    labels = np.where(np.isin(keys, [-1, *walls]), -1, keys)
    if 0 in names and (labels == 0).any():
        if none == -1:
            notes.append(f"{path} starts with a region, '{names[0]}', so its labels count from 1.")
            labels, names = labels + 1, {k + 1: name for k, name in names.items()}
        else:
            notes.append(
                f"{path} calls label 0 '{names[0]}', but 0 is the background, and no region."
            )
    names.pop(0, None)
    return SurfaceLabels(Surface((len(labels), 0)), labels.clip(0), names, notes)


def _require_one_map(path: Path, count: int) -> None:
    if count != 1:
        raise VoxfcError(
            f"{path} holds {count:,} maps, and an atlas is one. If they are parcellations, take "
            "one out with wb_command -cifti-merge or -label-merge, and its -column."
        )


def _from_annot(path: Path) -> SurfaceLabels:
    """Read one hemisphere's FreeSurfer annotation, which stores a colour for each vertex."""
    first_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            colours, table, names = read_annot(path, orig_ids=True)
    except Exception as error:  # nibabel raises the base class itself
        raise VoxfcError(
            f"{path} is cut off, damaged or no annotation ({str(error)[:200]}). Copy it again."
        ) from None
    # Colours (column 4) are looked up here, since nibabel gives an unknown one its neighbour's key.
    keys = np.flatnonzero(table[:, 4]) if len(table) > len(names) else np.arange(len(table))
    if len(keys) != len(names):  # a table with gaps, one of whose entries is black
        keys = np.union1d(keys, [0])[-len(names) :]
    texts = {int(k): name.decode(errors="replace") for k, name in zip(keys, names, strict=False)}
    key_of: dict[int, int] = {}
    used = [key for key in texts if table[key, 4] and table[key, 4] in colours]
    for key in used:
        first = key_of.setdefault(int(table[key, 4]), key)
        if first != key and not _is_no_region(texts[key]):
            raise VoxfcError(
                f"{path} gives '{texts[first]}' and '{texts[key]}' one colour, by which alone it "
                "tells regions apart. Make it again with a colour for each."
            )
    found, inverse = np.unique(colours, return_inverse=True)
    values = np.array([key_of.get(colour, -1) for colour in found.tolist()])[inverse]
    part = _from_values(path, values, texts, none=-1)
    if strays := np.count_nonzero((values < 0) & (colours > 0)):
        part.warnings.append(f"{path}: {strays:,} vertices have a colour that is no region's.")
    return part


def _from_gifti(path: Path, side: int) -> SurfaceLabels:
    image = read_gifti(path)
    if image.get_arrays_from_intent("pointset"):
        raise VoxfcError(f"{path} is a mesh. Give it as --surface, and a .label.gii as --atlas.")
    require_side(path, stated_side(image), side)
    values = np.squeeze(image.darrays[0].data)
    _require_one_map(path, len(image.darrays) * values[0].size if values.ndim else 0)
    table = {int(one.key): getattr(one, "label", "") or "" for one in image.labeltable.labels}
    return _from_values(path, values, table)


def _from_cifti(image: Cifti) -> SurfaceLabels:
    _require_one_map(image.path, image.volumes)
    places = np.arange(image.file_surface.shape[0])
    values = image.read_map(places)
    part = _from_values(image.path, values, image.label_tables[0] if image.label_tables else {})
    part.warnings.extend(f"{image.path}: {text}." for text in image.warnings)
    is_offset = image.scaling[1] > 0.5 and not image.has_places(places).all()
    is_converted = image.unit_mm != 1 and part.labels[image.file_surface.n_vertices :].any()
    return replace(part, surface=image.file_surface, is_rescaled=bool(is_offset or is_converted))


def _from_pair(files: tuple[Path, Path]) -> SurfaceLabels:
    """Read and join the two hemispheres' files.

    If they have a label in common, the right's labels are moved to follow the left's. If they have
    a name in common, all the regions' names get a prefix for their side.
    """
    is_annot = files[0].name.lower().endswith(".annot")
    left, right = (
        _from_annot(path) if is_annot else _from_gifti(path, side)
        for side, path in enumerate(files)
    )
    if set(left.present) & set(right.present):
        last = max([*left.names, *left.present])
        shifted = np.where(right.labels > 0, right.labels + last, 0)
        right = replace(right, labels=shifted, names={k + last: v for k, v in right.names.items()})
    own = [{k: part.names[k] for k in part.present if k in part.names} for part in (left, right)]
    if set(own[0].values()) & set(own[1].values()):
        own = [{k: PREFIXES[side] + name for k, name in own[side].items()} for side in (0, 1)]
    used = {part.names.get(k) for part in (left, right) for k in part.present}
    labels = np.concatenate([left.labels, right.labels])
    absent = {k: v for k, v in (left.names | right.names).items() if v not in used}
    names = {k: v for k, v in absent.items() if k not in labels} | own[0] | own[1]
    surface = Surface((len(left.labels), len(right.labels)))
    return SurfaceLabels(surface, labels, names, left.warnings + right.warnings, files[1])


def _labelled_only(surface: Surface, labels: Array) -> tuple[Surface, Array]:
    """Drop a hemisphere or a subcortex that has no region, so that no scan has to match it."""
    parts = np.split(labels, np.cumsum(surface.vertices))
    left, right, box = (part if part.any() else part[:0] for part in parts)
    kept = surface if len(box) else Surface(surface.vertices)
    return replace(kept, vertices=(len(left), len(right))), np.concatenate([left, right, box])


def read_surface_labels(path: Path) -> SurfaceLabels:
    """Read a surface atlas's labels, from a CIFTI file or from the left file of a pair.

    The result has a name for each label that is present, and for no other.
    """
    first_bytes(path)
    found = _from_cifti(open_cifti(path)) if is_cifti(path) else _from_pair(both_sides(path))
    if not (present := found.present):
        raise VoxfcError(f"{path} has no labelled vertex. Check that it is the atlas.")
    if absent := list(dict.fromkeys(v for k, v in found.names.items() if k not in present)):
        found.warnings.append(
            f"{path} names {counted(len(absent), 'label')} that no vertex or voxel has, so they "
            f"are not listed as regions: {some(absent, 4)}."
        )
    names = {label: found.names.get(label, f"region_{label}") for label in present}
    surface, labels = _labelled_only(found.surface, found.labels)
    return replace(found, surface=surface, labels=labels, names=names)


class NoMesh(VoxfcError):
    """No mesh was found for an atlas. Scans can still be checked against its `placed`."""

    placed: Placed


@dataclass(frozen=True, kw_only=True)
class SurfaceAtlas(Atlas):
    """An atlas on a surface, whose scans are all read onto that surface."""

    surface: Surface
    places: Array  # the vertices and voxels that `labels` are of
    mesh: Mesh
    mesh_name: str  # the template's name, or else the names of the mesh's files
    is_rescaled: bool  # as in `SurfaceLabels`

    @property
    def coordinates(self) -> Array:
        """The positions of `places` in mm, as places × 3."""
        return self.surface.coordinates(self.places, self.mesh.points)

    def centres(self) -> dict[int, list[float]]:
        points = self.coordinates
        present = np.unique(self.labels).tolist()
        return {k: points[self.labels == k].mean(axis=0).round(2).tolist() for k in present}

    def parcels(self, grid: Space) -> Parcels:
        return Parcels.sorted(self.surface, self.places, self.labels, {})


def _standard_mesh(path: Path, surface: Surface, sides: list[int]) -> tuple[Mesh, str, str]:
    """Return the fitting template's mesh, name and family, or raise `NoMesh`."""
    remedy = "Give"
    if template := template_for(surface.vertices, template_in(path.name)):
        parts = [mesh for side in sides if (mesh := midthickness(template, side))]
        if len(parts) == len(sides):
            return Mesh.joined(parts), template.name, template.family
        remedy = f"Run `voxfc fetch --surface {template.name}` with a network, or give"
    error = NoMesh(
        f"{path} has {density(max(surface.vertices))} in a hemisphere, and there is no "
        f"mesh for it here to give their distances. {remedy} "
        "--surface with each hemisphere's midthickness mesh."
    )
    error.placed = Placed(path, surface, 0)
    raise error


def _coherence(mesh: Mesh, labels: Array) -> float:
    """Return the share of the edges between labelled vertices that stay within a region."""
    a, b = labels[mesh.edges].T
    both = (a > 0) & (b > 0)
    return float((a == b)[both].mean()) if both.any() else 1.0


def _spacing(mesh: Mesh, surface: Surface) -> float:
    """Return the mesh's median edge in mm, or without a cortex the shortest side of a voxel."""
    if not surface.n_vertices:
        return float(voxel_sizes(np.array(surface.box_affine)).min())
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
    """Read a surface atlas, its table of names and its meshes, and check that they agree.

    Without `meshes`, those of the standard template with as many vertices are used.
    """
    found = read_surface_labels(path)
    surface, warnings = found.surface, found.warnings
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
    names, doubts = region_names(path, table, found.names)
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
        is_rescaled=found.is_rescaled,
    )
    _require_distinct_points(atlas)
    return atlas
