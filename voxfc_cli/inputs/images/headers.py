"""NIfTI headers: which file holds one, and whether to trust where it puts the image."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError

HEADER_BYTES = 540  # NIfTI-2's, which is the longer
MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
CIFTI_INTENTS = range(3000, 3100)
OTHER_FORMATS = {
    r"\.annot$": "a FreeSurfer annotation, which goes to --atlas",
    r"\.(head|brik)(\.gz)?$": "an AFNI data set. Convert it with 3dAFNItoNIFTI",
    r"\.mg[hz]$": "a FreeSurfer volume. Convert it with mri_convert",
    r"\.(dcm|ima)$": "a DICOM file. Give a preprocessed NIfTI scan",
}


class Analyze(VoxfcError):
    """The format that came before NIfTI, whose header does not say where left is."""


class IsCifti(VoxfcError):
    """A NIfTI header that only wraps surface data."""


def pair_of(path: Path) -> tuple[Path, Path]:
    """The files of the header and of the voxels, which are one file but for an .hdr/.img pair."""
    found = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", path.name, re.IGNORECASE | re.DOTALL)
    if not found:
        return path, path
    is_header = found[2].lower() == "hdr"
    ending = "img" if is_header else "hdr"
    stem = found[1] + (ending.upper() if found[2].isupper() else ending)
    options = [path.with_name(stem + zipped) for zipped in (found[3] or "", "", ".gz")]
    other = next((option for option in options if option.exists()), options[0])
    return (path, other) if is_header else (other, path)


def other_half(path: Path) -> Path | None:
    """The file that goes with this one, if it is half of a pair."""
    return next((half for half in pair_of(path) if half != path), None)


def parse_header(path: Path, start: bytes) -> Any:
    """nibabel's header for the first bytes of a file, unchecked and unmended."""
    header: Any
    is_pair = other_half(path) is not None
    if start[344:347] == (b"ni1" if is_pair else b"n+1") and len(start) >= 348:
        header = nib.Nifti1Header(start[:348], check=False)
    elif start[4:7] == (b"ni2" if is_pair else b"n+2") and len(start) == HEADER_BYTES:
        header = nib.Nifti2Header(start, check=False)
    elif start[4:7] == b"n+2":
        raise VoxfcError(f"{path} is cut off before its end. Copy or download it again.")
    elif is_pair and len(start) >= 348 and start[:4] in (b"\x5c\x01\0\0", b"\0\0\x01\x5c"):
        raise Analyze(
            f"{path} is an Analyze file, which stores no orientation, so its left and right are "
            "unknown. Get a NIfTI version with a qform or an sform."
        )
    else:
        known = (
            text for ending, text in OTHER_FORMATS.items() if re.search(ending, path.name, re.I)
        )
        other = next(known, "not a NIfTI image. Give a .nii or .nii.gz file, or an .hdr/.img pair")
        raise VoxfcError(f"{path} is {other}.")
    if int(header["intent_code"]) in CIFTI_INTENTS or _has_cifti_shape(header):
        raise IsCifti(f"{path} is a CIFTI file. Give an image on a 3D grid.")
    return header


def _has_cifti_shape(header: Any) -> bool:
    """Some writers leave the intent unset."""
    dim = header["dim"]
    return bool(dim[0] == 6 and (dim[1:5] == 1).all() and dim[6] > 1)


def _is_sound(affine: NDArray[Any] | None) -> bool:
    if affine is None or not np.isfinite(affine).all():
        return False
    return bool(np.linalg.matrix_rank(affine[:3, :3]) == 3)


def _qform(header: Any) -> NDArray[Any] | None:
    """None if it is unset or makes no sense."""
    header, parts = header.copy(), ("quatern_b", "quatern_c", "quatern_d")
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    length = np.linalg.norm([float(header[part]) for part in parts])
    for part in parts if 1 < length < 1.001 else ():  # a half turn, written with few digits
        header[part] = header[part] / length
    with suppress(ValueError, nib.spatialimages.HeaderDataError), np.errstate(invalid="ignore"):
        qform = header.get_qform(coded=True)[0]
        return qform if _is_sound(qform) else None
    return None


def place_in_space(path: Path, header: Any) -> tuple[NDArray[Any], int, list[str]]:
    """The affine in mm, NIfTI's code for the kind of space that it maps to, and any doubts."""
    sform, qform, warnings = header.get_sform(coded=True)[0], _qform(header), []
    if _is_sound(sform):
        affine, code = sform, header["sform_code"]
        if qform is not None and not np.allclose(qform, affine, atol=0.05):
            warnings.append("the qform and sform disagree; the sform was used. Check the alignment")
    elif qform is not None:
        affine, code = qform, header["qform_code"]
        if sform is not None:
            warnings.append("the sform maps to no volume; the qform was used. Check the alignment")
    elif sform is None and not header["qform_code"]:
        raise VoxfcError(
            f"{path} has neither a qform nor an sform, so its orientation, left and right "
            "included, is unknown. Restore the header from the step that registered it."
        )
    else:
        raise VoxfcError(
            f"{path} has no sound qform or sform: a voxel size is zero or negative, or the "
            "rotation is impossible. Restore the header from the step that registered it."
        )
    scaled = np.array(affine, dtype=float)
    scaled[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1)
    return scaled, int(code), warnings
