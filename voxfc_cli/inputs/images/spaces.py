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
TALAIRACH, MNI = 3, 4  # NIfTI's codes
OBLIQUE = 0.01  # the sine of about half a degree


def space_of(name: str) -> str | None:
    """The space that a file name declares, with its cohort where the template has several.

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
    return (space or "").casefold() in OWN_SPACES


@dataclass(frozen=True)
class Placed:
    """An image's file, its grid, and NIfTI's code for the kind of space that it is in."""

    path: Path
    grid: Space
    code: int
    meshes: str | None = None  # for a surface atlas, the family of its template

    @property
    def space(self) -> str | None:
        return space_of(self.path.name)

    @property
    def person(self) -> str | None:
        return entities(self.path.name).get("sub")


def _unregistered(scan: Placed) -> str:
    """A sign that a scan whose name declares no space is still in its own."""
    if scan.code >= TALAIRACH:
        return ""
    if scan.person and re.search(r"_task-.*_desc-preproc_bold\.", scan.path.name):
        return "its name has no space-, which in fMRIPrep's outputs means the scan's own space"
    return ""


def _is_tilted(scan: Grid, atlas: Grid) -> bool:
    axes = [grid.matrix[:3, :3] / grid.voxel_mm for grid in (scan, atlas)]
    return bool(np.abs(axes[0] - axes[1]).max() > OBLIQUE)


def check_space(scan: Placed, atlas: Placed | None) -> list[str]:
    """Warnings where the two may be in different spaces. Raises where they cannot share one."""
    space, theirs = scan.space, atlas.space if atlas else None
    if atlas and scan.person and scan.person == atlas.person and is_own_space(theirs or space):
        return _mismatch(space, theirs)  # an atlas made for this participant
    if atlas and is_own_space(theirs):
        raise VoxfcError(
            f"{atlas.path} is in one participant's own space ({theirs}), and cannot serve for "
            f"{scan.path}. Give an atlas and scans in one template's space."
        )
    remedy = f"Use scans registered to {theirs or 'the template of the atlas'}"
    sign = "" if space else _unregistered(scan)
    if is_own_space(space) or (sign and theirs):
        raise VoxfcError(
            f"{scan.path} is in the participant's own space ({space or sign}) and the atlas in "
            f"{theirs or 'a space that all share'}. {remedy}."
        )
    if sign:
        return [f"{sign}, where no shared atlas fits. {remedy}"]
    if atlas is None:
        return []
    if not isinstance(scan.grid, Grid) or not isinstance(atlas.grid, Grid):
        return _mismatch(template_in(scan.path.name), atlas.meshes)
    if space and theirs:
        return _mismatch(space, theirs)
    if space and not re.fullmatch(USUAL_TEMPLATES, space, re.IGNORECASE):
        return [
            f"the scan is in space {space}, and the atlas's name declares none. Check that it "
            "was made for that template; most are for the adult MNI152"
        ]
    if theirs and not re.fullmatch(USUAL_TEMPLATES, theirs, re.IGNORECASE):
        return [f"the atlas is in space {theirs}, and the scan's name declares none. {remedy}"]
    if {scan.code, atlas.code} == {TALAIRACH, MNI}:
        return ["the headers put one of scan and atlas in Talairach space, the other in MNI space"]
    if _is_tilted(scan.grid, atlas.grid):
        return [f"the grid is tilted against the atlas's, as in a scan's own space. {remedy}"]
    return []


def _mismatch(space: str | None, theirs: str | None) -> list[str]:
    if not space or not theirs or space.casefold() == theirs.casefold():
        return []
    return [f"the scan is in space {space} and the atlas in {theirs}. Use one space for both"]


def mixed_spaces(names: Iterable[str]) -> list[str]:
    """A warning if these scans declare several spaces."""
    spaces = sorted({space.casefold(): space for space in map(space_of, names) if space}.values())
    text = (
        f"The scans are in several spaces ({some(spaces)}), and one atlas fits only one of them. "
        "Register them all to the atlas's."
    )
    return [text] * (len(spaces) > 1)
