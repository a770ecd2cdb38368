"""Making a simulated cohort's folder: its world, its scans, and the files beside them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import tomli_w
from isal import igzip

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import atomic, write_text
from voxfc_cli.inputs.atlases.choice import read_atlas
from voxfc_cli.inputs.images.grids import Grid, stored_positions
from voxfc_cli.settings import CohortSettings
from voxfc_cli.simulation import cohorts, task
from voxfc_cli.simulation.cohorts import ModelWorld, SmoothWorld, Visit, World
from voxfc_cli.spreadsheets import write_spreadsheet

TR_SECONDS = 2.0
BESIDE_THE_SCANS = ("manifest.csv", "config.toml", "atlas.nii.gz", "labels.tsv")
ARTEFACT_PER_MM = 2.0  # the SD of motion's series in all voxels, over that of a voxel


def make_world(settings: CohortSettings, sites: int) -> World:
    """Return the world of the settings' preset, with parameters for this many sites."""
    if settings.preset == "model":
        if settings.atlas:
            raise VoxfcError("--atlas needs ABIDE's grid. Add --preset abide-like.")
        return ModelWorld(settings.regions or 4, sites, settings.effect)
    if settings.atlas:
        given, shape = read_atlas(settings.atlas, settings.labels), cohorts.ABIDE_SHAPE
        if not isinstance(given.placed.grid, Grid):
            raise VoxfcError(f"{settings.atlas} is a surface atlas. Give simulate a label image.")
        parcels = given.parcels(Grid.of(shape, cohorts.ABIDE_AFFINE))
        flat = np.zeros(np.prod(shape), dtype=int)
        flat[stored_positions(parcels.voxels, shape, cohorts.ABIDE_AFFINE)] = parcels.labels
        atlas, names = flat.reshape(shape, order="F"), given.names
    else:
        atlas, names = cohorts.made_up_atlas(settings.regions or 0)
    names = dict(list(names.items())[: settings.regions])
    atlas = np.where(np.isin(atlas, list(names)), atlas, 0)
    if len(np.unique(atlas)) < 3:
        raise VoxfcError(
            f"{settings.atlas} has under two regions on ABIDE's grid. Give an atlas in MNI space."
        )
    rng = np.random.default_rng([settings.seed, 0, 1])
    return SmoothWorld(atlas, names, sites, settings.effect, rng)


def write_scans(out: Path, world: World, visits: list[Visit], volumes: int, seed: int) -> None:
    """Draw and write these scans. Each has its own random stream, so any order gives the same."""
    for visit in visits:
        stream = [seed, visit.number, visit.order] if visit.order else [seed, visit.number]
        rng = np.random.default_rng(stream)
        if visit.has_task:
            values = _draw_with_task(out, world, visit, volumes, rng)
        else:
            values = world.draw(visit, np.zeros(volumes, dtype=bool), rng)
        if visit.mean_fd:
            size = ARTEFACT_PER_MM * visit.mean_fd * values.std(axis=0).mean()
            values = values + size * rng.standard_normal((volumes, 1))
        write_image(out / visit.path, values, world.mask, world.affine)


def _draw_with_task(
    out: Path, world: World, visit: Visit, volumes: int, rng: np.random.Generator
) -> Array:
    """Write a scan's events file, and draw the scan with a response to the task in all voxels."""
    events = task.alternating_blocks(volumes * TR_SECONDS, hard_first=rng.random() < 0.5)
    write_spreadsheet(out / visit.events_path, events)
    times = TR_SECONDS * np.arange(volumes)
    values = world.draw(visit, task.is_hard(events, times), rng)
    response = values.std(axis=0).mean() * task.draw_response(events, times, rng)
    return np.asarray(values + response[:, None])


def write_beside_scans(out: Path, world: World, visits: list[Visit], sites: int) -> None:
    """Write the atlas, labels, manifest and config. Any that exist are kept: people edit them."""
    if not (path := out / "atlas.nii.gz").exists():
        write_image(path, world.atlas[world.mask][None], world.mask, world.affine)
    if not (path := out / "labels.tsv").exists():
        write_spreadsheet(path, pd.DataFrame(world.names.items(), columns=["index", "name"]))
    if not (path := out / "manifest.csv").exists():
        write_spreadsheet(path, pd.DataFrame([visit.row() for visit in visits]))
    regress = {"formula": "diagnosis + age + sex"}
    if visits[0].order:
        regress = {"formula": "diagnosis * years + age + sex", "repeated": "visit"}
    extract: dict[str, object] = {"atlas": "atlas.nii.gz", "labels": "labels.tsv"}
    if visits[0].has_task:
        extract["condition"] = ["all"]
        regress["formula"] = f"condition + {regress['formula']}"
        regress["repeated"] = "run" if visits[0].order else "condition"
    if sites > 1:
        regress["formula"] += " + site"
    if visits[0].family:
        regress["cluster"] = "family_id"
    config = {
        "manifest": "manifest.csv",
        "out": "run",
        "truth": "truth.json",
        "extract": extract,
        "regress": regress,
    }
    write_text(out / "config.toml", tomli_w.dumps(config), keep_existing=True)


def write_image(path: Path, values: Array, mask: Array, affine: Array) -> None:
    """Write a .nii.gz one volume at a time, with zeros outside the mask.

    Args:
        path: The file to write.
        values: Volumes × the voxels of `mask` in row-major order. One volume gives a 3D image.
        mask: The 3D grid, true where there are values.
        affine: The 4 × 4 map from voxel indices to MNI coordinates in mm.
    """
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
