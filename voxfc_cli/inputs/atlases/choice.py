"""The atlas and the regions that a run's settings choose, and how well they fit on a grid."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.joined import join_atlases
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.inputs.atlases.schaefer import schaefer_files
from voxfc_cli.inputs.atlases.spheres import read_spheres
from voxfc_cli.inputs.atlases.surface_atlas import is_surface_atlas, read_surface_atlas
from voxfc_cli.inputs.atlases.volume_atlas import read_volume_atlas
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.settings import RADIUS_MM, SCHAEFER_NAME, ExtractSettings, is_sphere_table

MAX_REGIONS = 2000
MAX_REGION_VOXELS = 6000
POOR_OVERLAP = 0.5  # a warning is given where less than this share of the voxels is usable


def read_atlas(
    name: str, table: Path | None, meshes: Sequence[Path] = (), radius: float = RADIUS_MM
) -> Atlas:
    """Read one atlas.

    Args:
        name: The path of a volume atlas, a surface atlas or a table of coordinates, or a name such
            as "schaefer200".
        table: The table of region names, if there is one.
        meshes: For a surface atlas, the hemispheres' meshes. Without them a template's are used.
        radius: For a table of coordinates, that of the spheres in mm.
    """
    path = Path(name)
    if SCHAEFER_NAME.fullmatch(name):
        path, own_table = schaefer_files(name)
        table = table or own_table
    elif not path.suffix and not path.exists():
        raise VoxfcError(
            f"The atlas '{name}' is not a file. Give a label image, a table of coordinates, or one "
            "of schaefer100, schaefer200 and so on to schaefer1000."
        )
    if is_sphere_table(name):
        if table or meshes:
            raise VoxfcError(
                f"{name} gives spheres in a volume, whose names go in its own column 'name'. Give "
                "it no --labels and no --surface."
            )
        return read_spheres(path, radius)
    if is_surface_atlas(path):
        return read_surface_atlas(path, table, meshes)
    atlas = read_volume_atlas(path, table)
    if meshes:
        raise VoxfcError(
            f"--surface is for surface scans, and {name} is a volume atlas. Give --atlas its "
            "surface version (.dlabel.nii, .annot or .label.gii), or leave --surface out."
        )
    return atlas


def atlas_of(settings: ExtractSettings) -> Atlas:
    """Read the atlases that the settings name, and join them."""
    if not settings.atlas:
        raise VoxfcError("--atlas is required for scans. Add one, such as --atlas schaefer200.")
    return join_atlases(
        [read_atlas(*named, settings.surface, settings.radius) for named in settings.atlases]
    )


def chosen_labels(atlas: Atlas, regions: Iterable[str]) -> list[int]:
    """Return the sorted labels of the regions given by name or label, or all if none is given."""
    labels = sorted({find_region(text, atlas.names) for text in regions} or atlas.names)
    if len(labels) > MAX_REGIONS:
        raise VoxfcError(
            f"{atlas.path} has {len(labels):,} regions, and the limit is {MAX_REGIONS:,}. Check "
            "that it is a label image and that its table lists no more, or choose some with --roi."
        )
    return labels


def parcels_on(grid: Space, atlas: Atlas, labels: list[int]) -> tuple[Parcels, list[str]]:
    """Return the chosen regions' parcels on a grid, and warnings about those that fit badly.

    Raises:
        VoxfcError: If a region has more than `MAX_REGION_VOXELS` voxels there.
    """
    parcels = atlas.parcels(grid).only(labels)
    sizes = {label: span.stop - span.start for label, span in parcels.spans().items()}
    if large := [f"{label} ({n:,})" for label, n in sizes.items() if n > MAX_REGION_VOXELS]:
        raise VoxfcError(
            f"On the grid of {grid}, regions of {atlas.path} exceed the limit of "
            f"{MAX_REGION_VOXELS:,} voxels: {some(large)}. Use a finer atlas, "
            "coarser scans or --roi."
        )
    warnings = list(parcels.warnings)
    if empty := [f"{k} ({atlas.names[k]})" for k in labels if k not in sizes]:
        warnings.append(
            f"{counted(len(empty), 'region')} empty on the grid of {grid}: {some(empty, 5)}."
        )
    if cut := [k for k, share in parcels.beyond_view.items() if share > 1 - POOR_OVERLAP]:
        warnings.append(
            f"The atlas barely overlaps the field of view ({grid}) in "
            f"{counted(len(cut), 'region')}: "
            f"{some(cut)}. Only their voxels in view are used; "
            "check that scans and atlas share a space."
        )
    elif clipped := [k for k in parcels.beyond_view if k in sizes]:
        warnings.append(
            f"Part of {counted(len(clipped), 'region')} lies outside the field of view ({grid}): "
            f"{some(clipped)}. Only their voxels in view are used."
        )
    return parcels, warnings
