"""Which space a scan and an atlas are in, as far as their names and headers tell."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.bids import entities
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.surfaces import template_in

OWN_SPACES = (
    *("t1w", "t2w", "anat", "func", "bold", "boldref", "sbref", "run", "session", "acpc"),
    *("orig", "native", "fsnative", "individual", "subject", "scanner"),
)
# An atlas whose name gives no space is most likely in one of these.
USUAL_TEMPLATES = r"MNI(152.*|305|Colin27)?|ICBM.*|IXI549Space|standard|std"
FMRIPREP_SCAN = re.compile(r"_task-.*_desc-preproc_bold\.")
TALAIRACH, MNI = 3, 4  # NIfTI's codes
OBLIQUE = 0.01  # the sine of about half a degree


def space_of(name: str) -> str | None:
    """Return the space that a file name declares, with its cohort if the template has several.

    >>> space_of("sub-1_space-T1w_bold.nii"), space_of("Schaefer_FSLMNI152_1mm.nii.gz")
    ('T1w', 'MNI152NLin6Asym')
    >>> space_of("tpl-MNIInfant_cohort-02_dseg.nii"), space_of("a_space-MNIInfant+2_bold.nii")
    ('MNIInfant+2', 'MNIInfant+2')
    """
    parts = entities(name)
    if declared := parts.get("space") or parts.get("tpl"):
        template, _, cohort = declared.partition("+")
        cohort = (parts.get("cohort") or cohort).lstrip("0")
        return f"{template}+{cohort}" if cohort else template
    if named := re.search(r"MNI152NLin(6|2009[abc])(Asym|Sym)", name):
        return named[0]
    return "MNI152NLin6Asym" if "FSLMNI152" in name else None


def is_own_space(space: str | None) -> bool:
    """Return whether a space is one participant's own, and not a template's."""
    return (space or "").casefold() in OWN_SPACES


@dataclass(frozen=True)
class Placed:
    """Where a scan or an atlas lies, as far as its name and its header tell."""

    path: Path
    grid: Space
    code: int  # NIfTI's code for the kind of space, or 0 if that is not known
    meshes: str | None = None  # for a surface atlas, the family of its template
    columns: tuple[str, ...] = ()  # for region series, each region's heading in the order of labels

    @property
    def space(self) -> str | None:
        """The space that the file's name declares, if any."""
        return space_of(self.path.name)

    @property
    def person(self) -> str | None:
        """The participant that the file's name declares, if any."""
        return entities(self.path.name).get("sub")


def _mismatch(space: str | None, atlas_space: str | None) -> list[str]:
    """Return a warning if both spaces are known and they differ."""
    if not space or not atlas_space or space.casefold() == atlas_space.casefold():
        return []
    return [f"the scan is in space {space} and the atlas in {atlas_space}. Use one space for both"]


def check_space(scan: Placed, atlas: Placed | None) -> list[str]:
    """Return warnings if a scan and an atlas may be in different spaces.

    Without an atlas, only the scan is checked, for signs that it was not registered.

    Raises:
        VoxfcError: If either is in a participant's own space, which the other cannot share.
    """
    space, atlas_space = scan.space, atlas.space if atlas else None
    if atlas and scan.person and scan.person == atlas.person and is_own_space(atlas_space or space):
        return _mismatch(space, atlas_space)  # an atlas made for this participant
    if atlas and is_own_space(atlas_space):
        raise VoxfcError(
            f"{atlas.path} is in one participant's own space ({atlas_space}), and cannot serve for "
            f"{scan.path}. Give an atlas and scans in one template's space."
        )
    remedy = f"Use scans registered to {atlas_space or 'the template of the atlas'}"
    sign = ""  # that a scan whose name declares no space is still in its own
    if not space and scan.code < TALAIRACH and scan.person and FMRIPREP_SCAN.search(scan.path.name):
        sign = "its name has no space-, which in fMRIPrep's outputs means the scan's own space"
    if is_own_space(space) or (sign and atlas_space):
        raise VoxfcError(
            f"{scan.path} is in the participant's own space ({space or sign}) and the atlas in "
            f"{atlas_space or 'a space that all share'}. {remedy}."
        )
    if sign:
        return [f"{sign}, where no shared atlas fits. {remedy}"]
    if atlas is None:
        return []
    if not isinstance(scan.grid, Grid) or not isinstance(atlas.grid, Grid):
        return _mismatch(template_in(scan.path.name), atlas.meshes)
    if space and atlas_space:
        return _mismatch(space, atlas_space)
    if space and not re.fullmatch(USUAL_TEMPLATES, space, re.IGNORECASE):
        return [
            f"the scan is in space {space}, and the atlas's name declares none. Check that it "
            "was made for that template; most are for the adult MNI152"
        ]
    if atlas_space and not re.fullmatch(USUAL_TEMPLATES, atlas_space, re.IGNORECASE):
        return [f"the atlas is in space {atlas_space}, and the scan's name declares none. {remedy}"]
    if {scan.code, atlas.code} == {TALAIRACH, MNI}:
        return ["the headers put one of scan and atlas in Talairach space, the other in MNI space"]
    axes = [grid.matrix[:3, :3] / grid.voxel_mm for grid in (scan.grid, atlas.grid)]
    if np.abs(axes[0] - axes[1]).max() > OBLIQUE:
        return [f"the grid is tilted against the atlas's, as in a scan's own space. {remedy}"]
    return []


def mixed_spaces(names: Iterable[str]) -> list[str]:
    """Return a warning if these file names of scans declare more than one space."""
    spaces = sorted({space.casefold(): space for space in map(space_of, names) if space}.values())
    text = (
        f"The scans are in several spaces ({some(spaces)}), and one atlas fits only one of them. "
        "Register them all to the atlas's."
    )
    return [text] if len(spaces) > 1 else []
