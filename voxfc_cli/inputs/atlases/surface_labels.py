"""The labels of a surface atlas, from a .dlabel.nii or a pair of .annot or .label.gii files."""

import re
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer import read_annot
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.labels import BACKGROUND
from voxfc_cli.inputs.images.cifti import Cifti, open_cifti
from voxfc_cli.inputs.images.formats import GIFTI, is_cifti
from voxfc_cli.inputs.images.gifti import read_gifti, stated_side
from voxfc_cli.inputs.images.hemispheres import both_sides, require_side
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.sources import first_bytes

NO_REGION = rf"([lr]h?[._-])?({BACKGROUND})|.*medial[ ._-]?wall.*"
PREFIXES = ("L_", "R_")  # for names that both hemispheres have


@dataclass(frozen=True)
class SurfaceLabels:
    """`labels` has one for each place of `surface`, and `names` one for each label but 0."""

    surface: Surface
    labels: NDArray[Any]
    names: dict[int, str]
    warnings: list[str]
    right: Path | None = None


@dataclass(frozen=True)
class _Part:
    labels: NDArray[Any]
    names: dict[int, str]
    warnings: list[str] = field(default_factory=list)

    @property
    def present(self) -> list[int]:
        return [label for label in np.unique(self.labels).tolist() if label]

    def shifted(self, by: int, labels: NDArray[Any]) -> "_Part":
        return replace(self, labels=labels, names={k + by: v for k, v in self.names.items()})


def is_surface_atlas(path: Path) -> bool:
    return path.name.lower().endswith((".annot", *GIFTI)) or is_cifti(path)


def _is_no_region(name: str) -> bool:
    return bool(re.fullmatch(NO_REGION, name.strip(), re.IGNORECASE)) or not name.strip()


def _part(path: Path, values: NDArray[Any], table: dict[int, str], none: int = 0) -> _Part:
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


def _labelled_only(surface: Surface, labels: NDArray[Any]) -> tuple[Surface, NDArray[Any]]:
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
