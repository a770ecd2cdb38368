"""The labels of a surface atlas, from a .dlabel.nii or a pair of .annot or .label.gii files.

An atlas on a surface, with the mesh that gives its distances.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from nibabel.freesurfer import read_annot

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels, with_table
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


@dataclass(frozen=True)
class SurfaceLabels:
    """`labels` has one for each place of `surface`, and `names` one for each label but 0."""

    surface: Surface
    labels: Array
    names: dict[int, str]
    warnings: list[str]
    right: Path | None = None


@dataclass(frozen=True)
class _Part:
    labels: Array
    names: dict[int, str]
    warnings: list[str] = field(default_factory=list)

    @property
    def present(self) -> list[int]:
        return [label for label in np.unique(self.labels).tolist() if label]

    def shifted(self, by: int, labels: Array) -> "_Part":
        return replace(self, labels=labels, names={k + by: v for k, v in self.names.items()})


def is_surface_atlas(path: Path) -> bool:
    return path.name.lower().endswith((".annot", *GIFTI)) or is_cifti(path)


def _is_no_region(name: str) -> bool:
    return bool(re.fullmatch(NO_REGION, name.strip(), re.IGNORECASE)) or not name.strip()


def _part(path: Path, values: Array, table: dict[int, str], none: int = 0) -> _Part:
    """Labels with 0 for the medial wall, under whichever key the file has it.

    `none` is the value of a vertex that is in nothing.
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
        if none:
            notes.append(f"{path} starts with a region, '{names[0]}', so its labels count from 1.")
            return _Part(labels, names, notes).shifted(1, labels + 1)
        notes.append(f"{path} calls label 0 '{names[0]}', but 0 is the background, and no region.")
    names.pop(0, None)
    return _Part(labels.clip(0), names, notes)


def _one_map(path: Path, count: int) -> None:
    if count != 1:
        raise VoxfcError(
            f"{path} holds {count:,} maps, and an atlas is one. If they are parcellations, take "
            "one out with wb_command -cifti-merge or -label-merge, and its -column."
        )


def _from_annot(path: Path) -> _Part:
    first_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            colours, table, names = read_annot(path, orig_ids=True)
    except Exception as error:  # nibabel raises the base class itself
        raise VoxfcError(
            f"{path} is cut off, damaged or no annotation ({str(error)[:200]}). Copy it again."
        ) from None
    # Joined here, since nibabel gives a colour that the table lacks to its neighbour.
    keys = np.flatnonzero(table[:, 4]) if len(table) > len(names) else np.arange(len(table))
    if len(keys) != len(names):  # a table with gaps, one of whose entries is black
        keys = np.union1d(keys, [0])[-len(names) :]
    texts = {int(k): name.decode(errors="replace") for k, name in zip(keys, names, strict=False)}
    key_of: dict[int, int] = {}
    for key in (key for key in texts if table[key, 4] and table[key, 4] in colours):
        first = key_of.setdefault(int(table[key, 4]), key)
        if first != key and not _is_no_region(texts[key]):
            raise VoxfcError(
                f"{path} gives '{texts[first]}' and '{texts[key]}' one colour, by which alone it "
                "tells regions apart. Make it again with a colour for each."
            )
    found, inverse = np.unique(colours, return_inverse=True)
    values = np.array([key_of.get(colour, -1) for colour in found.tolist()])[inverse]
    part = _part(path, values, texts, none=-1)
    if strays := np.count_nonzero((values < 0) & (colours > 0)):
        part.warnings.append(f"{path}: {strays:,} vertices have a colour that is no region's.")
    return part


def _from_gifti(path: Path, side: int) -> _Part:
    image = read_gifti(path)
    if image.get_arrays_from_intent("pointset"):
        raise VoxfcError(f"{path} is a mesh. Give it as --surface, and a .label.gii as --atlas.")
    require_side(path, stated_side(image), side)
    values = np.squeeze(image.darrays[0].data)
    _one_map(path, len(image.darrays) * values[0].size if values.ndim else 0)
    table = {int(one.key): getattr(one, "label", "") or "" for one in image.labeltable.labels}
    return _part(path, values, table)


def _from_cifti(image: Cifti) -> tuple[Surface, _Part]:
    _one_map(image.path, image.volumes)
    stored = image.read_places(np.arange(image.own.shape[0]), np.zeros(1, dtype=int))[0]
    values = stored * np.float64(image.scaling[0]) + image.scaling[1]
    part = _part(image.path, values, next(iter(image.label_tables), {}))
    part.warnings.extend(f"{image.path}: {text}." for text in image.warnings)
    return image.own, part


def _from_pair(files: tuple[Path, Path]) -> tuple[Surface, _Part]:
    """The right's labels follow the left's, unless the two have none in common as they are."""
    is_annot = files[0].name.lower().endswith(".annot")
    left, right = (
        _from_annot(path) if is_annot else _from_gifti(path, side)
        for side, path in enumerate(files)
    )
    if set(left.present) & set(right.present):
        last = max([*left.names, *left.present])
        right = right.shifted(last, np.where(right.labels > 0, right.labels + last, 0))
    own = [{k: part.names[k] for k in part.present if k in part.names} for part in (left, right)]
    if set(own[0].values()) & set(own[1].values()):
        own = [
            {k: side + name for k, name in o.items()} for side, o in zip(PREFIXES, own, strict=True)
        ]
    used = {part.names.get(k) for part in (left, right) for k in part.present}
    labels = np.concatenate([left.labels, right.labels])
    absent = {k: v for k, v in (left.names | right.names).items() if v not in used}
    names = {k: v for k, v in absent.items() if k not in labels} | own[0] | own[1]
    whole = _Part(labels, names, left.warnings + right.warnings)
    return Surface((len(left.labels), len(right.labels))), whole


def _labelled_only(surface: Surface, labels: Array) -> tuple[Surface, Array]:
    """Without a hemisphere or a subcortex that has no region, which then no scan has to match."""
    parts = np.split(labels, np.cumsum(surface.vertices))
    left, right, box = (part if part.any() else part[:0] for part in parts)
    kept = surface if len(box) else Surface(surface.vertices)
    return replace(kept, vertices=(len(left), len(right))), np.concatenate([left, right, box])


def read_surface_labels(path: Path) -> SurfaceLabels:
    first_bytes(path)
    files = None if is_cifti(path) else both_sides(path)
    surface, part = _from_pair(files) if files else _from_cifti(open_cifti(path))
    if not (present := part.present):
        raise VoxfcError(f"{path} has no labelled vertex. Check that it is the atlas.")
    notes = list(part.warnings)
    if absent := list(dict.fromkeys(v for k, v in part.names.items() if k not in present)):
        notes.append(
            f"{path} names {counted(len(absent), 'label')} that no vertex or voxel has, so they "
            f"are not listed as regions: {some(absent, 4)}."
        )
    names = {label: part.names.get(label, f"region_{label}") for label in present}
    return SurfaceLabels(*_labelled_only(surface, part.labels), names, notes, files and files[1])


# On its own mesh, over three quarters of a parcel's edges stay within it.
LEAST_COHERENCE = 0.4


class NoMesh(VoxfcError):
    """The labels were read, so scans can still be held against `placed`."""

    placed: Placed


@dataclass(frozen=True, kw_only=True)
class SurfaceAtlas(Atlas):
    surface: Surface
    places: Array  # those that `labels` are of
    mesh: Mesh
    mesh_name: str  # a template's, or else the files'

    @property
    def coordinates(self) -> Array:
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


def _coherence(mesh: Mesh, labels: Array) -> float:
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
