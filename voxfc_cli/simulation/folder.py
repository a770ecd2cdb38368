"""Writing simulated images one volume at a time.

A simulated cohort's folder: which world it is drawn from, and its files.
"""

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
from voxfc_cli.simulation import cohorts
from voxfc_cli.simulation.cohorts import ModelWorld, SmoothWorld, Visit, World
from voxfc_cli.spreadsheets import write_spreadsheet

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


BESIDE_THE_SCANS = ("manifest.csv", "config.toml", "atlas.nii.gz", "labels.tsv")
ARTEFACT_PER_MM = 2.0  # the SD of motion's series in all voxels, over that of a voxel


def make_world(settings: CohortSettings, sites: int) -> World:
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
    return SmoothWorld(
        atlas, names, sites, settings.effect, np.random.default_rng([settings.seed, 0, 1])
    )


def write_scans(out: Path, world: World, visits: list[Visit], volumes: int, seed: int) -> None:
    for visit in visits:
        rng = np.random.default_rng([seed, visit.number, *[visit.order] * bool(visit.order)])
        values = world.draw(visit, volumes, rng)
        if visit.mean_fd:
            size = ARTEFACT_PER_MM * visit.mean_fd * values.std(axis=0).mean()
            values = values + size * rng.standard_normal((volumes, 1))
        write_image(out / visit.path, values, world.mask, world.affine)


def _analysis(first: Visit, sites: int) -> dict[str, str]:
    terms = ["diagnosis * years" if first.order else "diagnosis", "age", "sex"]
    return {
        "formula": " + ".join(terms + ["site"] * (sites > 1)),
        **({"repeated": "visit"} if first.order else {}),
        **({"cluster": "family_id"} if first.family else {}),
    }


def write_the_rest(out: Path, world: World, visits: list[Visit], sites: int) -> None:
    """Those that are there are left as they are, since people edit them."""
    labels = pd.DataFrame(world.names.items(), columns=["index", "name"])
    rows = [visit.row() for visit in visits]
    config = {
        "manifest": "manifest.csv",
        "out": "run",
        "truth": "truth.json",
        "extract": {"atlas": "atlas.nii.gz", "labels": "labels.tsv"},
        "regress": _analysis(visits[0], sites),
    }
    if not (path := out / "atlas.nii.gz").exists():
        write_image(path, world.atlas[world.mask][None], world.mask, world.affine)
    for name, frame in (("labels.tsv", labels), ("manifest.csv", pd.DataFrame(rows))):
        if not (out / name).exists():
            write_spreadsheet(out / name, frame)
    write_text(out / "config.toml", tomli_w.dumps(config), keep_existing=True)
