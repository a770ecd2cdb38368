"""Writing simulated images one volume at a time."""

from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from voxfc_cli.files import atomic
from voxfc_cli.model import Array

TR_SECONDS = 2.0


def write_image(path: Path, values: Array, mask: Array, affine: Array) -> None:
    """Write volumes × masked voxels as .nii.gz, zero outside the mask. One volume gives 3D."""
    header = nib.Nifti1Header()
    header.set_data_shape((*mask.shape, len(values)) if len(values) > 1 else mask.shape)
    header.set_data_dtype(np.float32)
    header.set_sform(affine, "mni")
    header.set_qform(affine, "mni")
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4], header["vox_offset"] = TR_SECONDS, header.single_vox_offset
    places = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    volume = np.zeros(mask.size, dtype=np.float32)
    with (
        atomic(path) as temporary,
        temporary.open("wb") as raw,
        igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file,
    ):
        file.write(header.binaryblock + bytes(4))
        for row in values:
            volume[places] = row
            file.write(volume.data)
