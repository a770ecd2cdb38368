"""The reader of GIFTI files, and of the pair of hemispheres that makes a scan.

nibabel parses a file one array at a time. The name of one hemisphere's file gives the other's.
"""

import os
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.gifti.util import gifti_encoding_codes
from nibabel.nifti1 import intent_codes

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.base import SurfaceImage
from voxfc_cli.inputs.images.nifti import stream
from voxfc_cli.inputs.images.surfaces import SIDES, Surface
from voxfc_cli.inputs.manifest import MAX_TR_SECONDS
from voxfc_cli.inputs.sources import is_gzipped

# How file names mark the left and the right hemisphere. The surest marks come first.
MARKS = (
    ("hemi-L", "hemi-R"),
    ("lh", "rh"),
    ("L", "R"),
    ("left", "right"),
    ("Left", "Right"),
    ("LH", "RH"),
    ("LEFT", "RIGHT"),
)
STRUCTURES = {"CortexLeft": 0, "CortexRight": 1}
FAULTS = ExpatError, zlib.error, ValueError, LookupError, TypeError, AttributeError, AssertionError
NO_SERIES = {
    "pointset": "a mesh, which goes to --surface",
    "triangle": "a mesh, which goes to --surface",
    "label": "an atlas",
    "node index": "sparse, and has values for only some vertices",
}


def _read_mark(name: str) -> tuple[int, str] | None:
    """Return the side that a file name shows and the other side's name, or None."""
    for pair in MARKS:
        if found := list(re.finditer(rf"(?<![^._-])({pair[0]}|{pair[1]})(?![^._-])", name)):
            last = found[-1]
            side = pair.index(last[0])
            return side, name[: last.start()] + pair[1 - side] + name[last.end() :]
    return None


def side_of(path: Path) -> int | None:
    """Return the hemisphere that a file's name shows: 0 for left, 1 for right, or None.

    >>> [side_of(Path(n)) for n in ("lh.aparc.annot", "a_dir-LR_hemi-R_bold.func.gii", "all.gii")]
    [0, 1, None]
    """
    return found[0] if (found := _read_mark(path.name)) else None


def opposite(path: Path) -> Path | None:
    """Return the path of the other hemisphere's file, or None if the name shows no side."""
    return path.with_name(found[1]) if (found := _read_mark(path.name)) else None


def both_sides(path: Path) -> tuple[Path, Path]:
    """Return the files of the left and the right hemisphere, given the left one."""
    side, other = side_of(path), opposite(path)
    if other is None:
        raise VoxfcError(
            f"{path} holds one hemisphere, and its name does not lead to the other. Name the two "
            "alike but for hemi-L and hemi-R, or lh. and rh., and give the left."
        )
    if side:
        raise VoxfcError(
            f"{path} is of the right hemisphere. Give the left one alone, {other.name}; the right "
            "is found by its name."
        )
    if path.exists() and not other.exists() and not other.is_symlink():
        raise VoxfcError(
            f"{path} lacks its right hemisphere: {other} does not exist. Put it beside the left."
        )
    return path, other


def require_side(path: Path, stated: int | None, expected: int) -> None:
    """Raise `VoxfcError` if a header states another side than the file is used for.

    Swapped hemispheres have the same size, so nothing else would show the mistake.
    """
    if stated not in (None, expected):
        raise VoxfcError(
            f"{path} is used as the {SIDES[expected]} hemisphere, but its header says that it is "
            f"the {SIDES[1 - expected]}. Check whether the two files were swapped, and rename them."
        )


class _StopParsing(Exception):
    """Stops the parser before the end of the file."""


class _Parser(GiftiImageParser):
    """nibabel's parser, which here hands each array to `take` and refuses external data."""

    def __init__(self, path: Path, take: Callable[[GiftiDataArray], None]) -> None:
        super().__init__(buffer_size=1 << 20)
        self._path, self._take = path, take

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        super().StartElementHandler(name, attrs)
        if name == "DataArray" and gifti_encoding_codes.label[self.da.encoding] == "External":
            raise VoxfcError(
                f"{self._path} keeps its data in another file. Make it whole with wb_command "
                "-gifti-convert GZIP_BASE64_BINARY."
            )

    def EndElementHandler(self, name: str) -> None:
        super().EndElementHandler(name)
        if name == "DataArray":
            self._take(self.da)


def _parse(path: Path, take: Callable[[GiftiDataArray], None]) -> _Parser:
    """Parse a file, and call `take` with each array as it ends.

    `take` may drop the array's data to save memory, or raise `_StopParsing`.
    """
    parser = _Parser(path, take)
    with stream(path, is_gzipped(path)) as file, warnings.catch_warnings(action="ignore"):
        try:
            with suppress(_StopParsing):
                parser.parse(fptr=file)
            if parser.img is None or not parser.img.darrays:
                raise ValueError("it holds no array")
        except FAULTS as error:
            raise VoxfcError(
                f"{path} is cut off, damaged or no GIFTI file ({str(error)[:200]}). Copy or "
                "download it again."
            ) from None
    return parser


def read_gifti(path: Path) -> GiftiImage:
    """Read the whole of a small file, such as a mesh."""
    image: GiftiImage = _parse(path, lambda _: None).img
    return image


def stated(image: GiftiImage, key: str) -> str:
    """Return a metadata value, or "". Writers put it with the file or with its first array."""
    return str(image.meta.get(key) or image.darrays[0].meta.get(key) or "")


def stated_side(image: GiftiImage) -> int | None:
    """Return the hemisphere that the metadata state: 0 for left, 1 for right, or None."""
    return STRUCTURES.get(stated(image, "AnatomicalStructurePrimary"))


def _as_columns(array: GiftiDataArray) -> Array:
    """Return an array as vertices × volumes. Most hold one volume, and some hold them all."""
    if array.data is None or not array.data.size:
        raise ValueError("an array is empty")
    data = np.squeeze(array.data) if array.data.shape[0] == 1 else array.data
    return data.reshape(len(data), -1)


@dataclass(frozen=True, kw_only=True)
class GiftiPair(SurfaceImage):
    """A scan or a map in two GIFTI files, one for each hemisphere."""

    format_name = "GIFTI"

    files: tuple[Path, Path]  # left and right
    dtype: np.dtype[Any]

    def require_whole(self, checksum: bool = False) -> None:
        for path in self.files:
            with stream(path, compressed := is_gzipped(path)) as file:
                file.seek(0 if compressed else max(0, os.path.getsize(path) - 4096))
                end = b""
                while block := file.read(1 << 20):
                    end = end[-4096:] + block
                if b"</GIFTI>" not in end:
                    raise EOFError

    def _read_side(self, side: int, places: Array, volumes: Array, values: Array) -> None:
        """Fill those columns of `values` (volumes × places) that are in one hemisphere."""
        path, size, done = self.files[side], self.file_surface.vertices[side], 0
        vertices = places - side * self.file_surface.vertices[0]
        own = np.flatnonzero((vertices >= 0) & (vertices < size))
        row_of = {int(volume): row for row, volume in enumerate(volumes)}

        def take(array: GiftiDataArray) -> None:
            nonlocal done
            for series in _as_columns(array).T:
                if len(series) != size or not np.can_cast(series.dtype, self.dtype, "same_kind"):
                    raise ValueError("its arrays differ in size or type")
                if done in row_of:
                    values[row_of[done], own] = series[vertices[own]]
                done += 1
            array.data = None

        _parse(path, take)
        if done != self.volumes:
            raise VoxfcError(
                f"{path} holds {done} volumes, and its header says {self.volumes}. Make it again."
            )

    def read_places(self, places: Array, volumes: Array) -> Array:
        values = np.zeros((len(volumes), len(places)), dtype=self.dtype)
        for side in (0, 1):
            self._read_side(side, places, volumes, values)
        return values


class _FileStart(NamedTuple):
    """What is known of a file once its first array has been parsed."""

    image: GiftiImage  # as far as its first array
    data: Array  # that array, as vertices × volumes
    volumes: int  # in the whole file


def _read_start(path: Path) -> _FileStart:
    """Parse a file up to its first array, and raise `VoxfcError` if that is no series."""

    def take(array: GiftiDataArray) -> None:
        _as_columns(array)
        raise _StopParsing

    parser = _parse(path, take)
    first = parser.img.darrays[0]
    if kind := NO_SERIES.get(str(intent_codes.label[first.intent])):
        raise VoxfcError(f"{path} is {kind}. Give a scan's time series (.func.gii).")
    count = getattr(parser, "expected_numDA", 0) or len(read_gifti(path).darrays)
    data = _as_columns(first)
    return _FileStart(parser.img, data, count * data.shape[1])


def _seconds(text: str) -> float:
    """Return a TimeStep in seconds, or 0 if it is no number. FreeSurfer writes milliseconds."""
    try:
        step = float(text)
    except ValueError:
        return 0.0
    return step / 1000 if step > MAX_TR_SECONDS else step


def open_gifti(path: Path) -> GiftiPair:
    """Read the start of both hemispheres' files, given the left, and check that they agree."""
    left = _read_start(path)  # so that a mesh is called a mesh, whatever else it lacks
    files = both_sides(path)
    right = _read_start(files[1])
    for side, start in enumerate((left, right)):
        require_side(files[side], stated_side(start.image), side)
    if left.volumes != right.volumes:
        raise VoxfcError(
            f"{path} has {left.volumes} volumes, and {files[1]} has {right.volumes}. Give two "
            "hemispheres of one scan."
        )
    return GiftiPair(
        path=path,
        files=files,
        file_surface=Surface((len(left.data), len(right.data))),
        volumes=left.volumes,
        tr=_seconds(stated(left.image, "TimeStep")),
        dtype=np.result_type(left.data, right.data, np.float32).newbyteorder("="),
    )
