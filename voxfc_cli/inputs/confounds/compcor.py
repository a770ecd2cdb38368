"""fMRIPrep's CompCor components: which mask each is from, and their tie to the cosines."""

import os
import re
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.images.sidecars import read_sidecar, sidecar_of
from voxfc_cli.inputs.tables.reading import Table

COMPONENTS = 6
COSINE_HZ = 1 / 128  # the highest frequency that fMRIPrep's cosines take out


def is_component(name: str) -> bool:
    return bool(re.fullmatch(r"([acwt]_comp_cor|edge_comp)_\d+", name))


def _masks(table: Path) -> dict[str, str]:
    """The mask of each component that the table's sidecar describes."""
    sidecar = sidecar_of(table)
    if not os.path.lexists(sidecar):
        return {}
    described = read_sidecar(sidecar, "choose confounds other than CompCor's").items()
    return {k: str(v["Mask"]) for k, v in described if isinstance(v, dict) and v.get("Mask")}


def anatomical_components(table: Table) -> tuple[list[str], list[str]]:
    """The leading components of the combined white-matter and CSF mask, and any warnings.

    fMRIPrep 20.2 numbers those of all three masks in one series, with CSF first.
    """
    names = [name for name in table.columns if re.fullmatch(r"a_comp_cor_\d+", name)]
    names.sort(key=lambda name: int(name.rpartition("_")[2]))
    if not names:
        raise VoxfcError(
            f"{table.path} has no a_comp_cor columns. Give fMRIPrep's own table, or use "
            "--confounds wm_csf or simple."
        )
    masks, warnings = _masks(table.path), []
    if described := sorted({masks[name] for name in names if name in masks}):
        names = [name for name in names if masks.get(name, "").casefold() == "combined"]
        if not names:
            raise VoxfcError(
                f"{sidecar_of(table.path)} shows no a_comp_cor column from the combined mask, "
                f"only from {some(described)}. Use --confounds wm_csf or simple for the whole "
                "cohort, or leave this scan out."
            )
    elif not any(name.startswith(("c_comp_cor", "w_comp_cor")) for name in table.columns):
        warnings.append(
            "no JSON file beside the confounds table gives each component's mask, so the first "
            "were taken. From fMRIPrep 20.2 those are of CSF alone: copy the JSON file there"
        )
    if len(names) < COMPONENTS:
        warnings.append(f"only {len(names)} aCompCor components were kept, and all are used")
    return names[:COMPONENTS], warnings


def single_masks(table: Table, names: list[str]) -> list[str]:
    """A warning if a_comp_cor columns that were chosen by name are all from one tissue."""
    chosen = [name for name in names if name.startswith("a_comp_cor_")]
    masks = _masks(table.path) if chosen else {}
    found = {masks.get(name, "combined") for name in chosen}
    if len(found) != 1 or (mask := found.pop()).casefold() == "combined":
        return []
    return [
        f"the a_comp_cor columns named are of the {mask} mask alone. --confounds acompcor takes "
        "those of the combined mask"
    ]


def with_one_high_pass(
    table: Table, names: list[str], wants_cosines: bool, high_pass: float | None
) -> tuple[list[str], list[str]]:
    """The columns to regress out under fMRIPrep's two rules, and warnings where those applied.

    Its components come from high-passed data, so they need the cosines or a filter. And the
    cosines are a high-pass, so they must not meet a second one.
    """
    cosines = [name for name in table.columns if name.startswith("cosine")]
    has_cosines, has_components = set(names) & set(cosines), any(map(is_component, names))
    if high_pass:
        warnings = [
            "the cosine columns were left out, because --high-pass does their work and the two "
            "must not be joined"
        ] * bool(has_cosines)
        warnings += [
            f"--high-pass leaves in drift up to {COSINE_HZ:.2g} Hz that the cosine columns would "
            "take out. Raise it, or drop it"
        ] * bool(high_pass < 0.99 * COSINE_HZ and (has_cosines or has_components))
        return [name for name in names if name not in cosines], warnings
    if not cosines:
        return names, [
            "the confounds table has no cosine columns, so slow drift stays in. Unless the run "
            "is under two minutes long, add --high-pass 0.008"
        ] * (wants_cosines or has_components)
    if has_components and (added := [name for name in cosines if name not in names]):
        return names + added, [
            "the cosine columns were regressed out too, because CompCor's components come from "
            "high-passed data and need them"
        ]
    return names, []
