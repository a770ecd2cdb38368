"""The atlas that --atlas, --labels and --surface name."""

from collections.abc import Sequence
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.inputs.atlases.schaefer import SCHAEFER, schaefer_files
from voxfc_cli.inputs.atlases.surface_atlas import read_surface_atlas
from voxfc_cli.inputs.atlases.surface_labels import is_surface_atlas
from voxfc_cli.inputs.atlases.volume_atlas import read_volume_atlas


def read_atlas(name: str, table: Path | None, meshes: Sequence[Path] = ()) -> Atlas:
    path = Path(name)
    if name.casefold() == SCHAEFER:
        path, own_table = schaefer_files()
        table = table or own_table
    elif not path.suffix and not path.exists():
        raise VoxfcError(f"The atlas '{name}' is not a file. Give a label image, or {SCHAEFER}.")
    if is_surface_atlas(path):
        return read_surface_atlas(path, table, meshes)
    atlas = read_volume_atlas(path, table)
    if meshes:
        raise VoxfcError(
            f"--surface is for surface scans, and {name} is a volume atlas. Give --atlas its "
            "surface version (.dlabel.nii, .annot or .label.gii), or leave --surface out."
        )
    return atlas
