"""The preprocessed scans in an fMRIPrep derivatives folder, in volumes or on surfaces."""

from pathlib import Path

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.datasets.derivatives import Choices, Derivative, Found, find_scans, select
from voxfc_cli.inputs.images.formats import partner
from voxfc_cli.inputs.tables import bare_id

VOLUMES = ("desc-preproc_bold.nii", "desc-preproc_bold.nii.gz")
SURFACES = ("bold.dtseries.nii", "bold.func.gii")
MASKS = ("_desc-brain_mask.nii.gz", "_desc-brain_mask.nii")
CONFOUNDS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv")


def _files(scan: Derivative) -> dict[str, Path | None]:
    mask = {} if scan.is_surface else {"mask": scan.beside(*MASKS, in_its_space=True)}
    return mask | {"confounds": scan.beside(*CONFOUNDS)}


def _spaces(scans: list[Derivative]) -> list[str]:
    return sorted({scan.entities.get("space", "none") for scan in scans})


def _wants_surfaces(volumes: list[Derivative], choices: Choices) -> bool:
    """Volumes are taken unless the choice can only mean a surface."""
    asked = {bare_id(text.removeprefix("space-")) for text in choices.get("space", ())}
    return not volumes or "den" in choices or bool(asked - set(map(bare_id, _spaces(volumes))))


def _lacking_side(scan: Derivative, names: set[str]) -> str:
    other = partner(scan.bold)
    if other is None or other.name in names:
        return ""
    return "right" if scan.entities.get("hemi") == "L" else "left"


def _describe_halves(halves: dict[Derivative, str]) -> list[str]:
    if not halves:
        return []
    (scan, why), *others = halves.items()
    text = f"{scan.bold.name} is left out: {why}. Copy it, and make the manifest again."
    return [text + f" The same goes for {len(others):,} more." * bool(others)]


def find_fmriprep(folder: Path, choices: Choices) -> Found:
    every = find_scans(folder, ("fmriprep", "nibabies"), VOLUMES + SURFACES)
    every = [scan for scan in every if scan.entities.get("desc", "preproc") == "preproc"]
    if not every:
        raise VoxfcError(
            f"{folder} has no sub-*/[ses-*/]func/*_desc-preproc_bold.nii.gz, *_bold.dtseries.nii "
            "or *_bold.func.gii. Name the folder that holds fMRIPrep's sub-* folders; for "
            "XCP-D's, use `voxfc manifest xcpd`."
        )
    names = {scan.bold.name for scan in every}
    every = [s for s in every if s.entities.get("hemi") != "R" or _lacking_side(s, names)]
    volumes, surfaces = ([s for s in every if s.is_surface == kind] for kind in (False, True))
    offer = f"The surface outputs are in {some(_spaces(surfaces))}; --space chooses them too."
    if _wants_surfaces(volumes, choices):
        scans, notes = select(every, choices, folder)
    else:
        try:
            scans, notes = select(volumes, choices, folder)
        except VoxfcError as error:
            raise VoxfcError(f"{error}{f' {offer}' * bool(surfaces)}") from None
        notes += [f"the volumes are taken. {offer}"] * bool(surfaces and "space" not in choices)
    halves = {
        s: f"its {side} hemisphere is missing" for s in scans if (side := _lacking_side(s, names))
    }
    cells = {scan: _files(scan) for scan in scans if scan not in halves}
    return Found(every, cells, halves, notes, _describe_halves(halves))
