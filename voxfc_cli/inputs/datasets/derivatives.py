"""The scans in a BIDS derivatives folder, and choosing among their forms."""

import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.bids import FORMS, acquisition, differing, entities
from voxfc_cli.inputs.images.sidecars import read_sidecar
from voxfc_cli.inputs.tables import bare_id

# Two values of one of these are different kinds of data, never repeats of one.
MUST_AGREE = ("task", "space", "res", "den", "cohort")
# And these are forms of one acquisition, of which each run may have its own choice.
ONE_OF = ("part", "echo", "rec")
# What is taken unasked: the magnitude, and the echoes as fMRIPrep combined them.
USUAL = {"part": ("mag", "none"), "echo": ("none",)}
TELL_RUNS_APART = ("ses", "acq", "ce", "rec", "dir", "run", "echo")
OF_OUTPUTS = ("space", "cohort", "res", "den", "hemi")

Choices = dict[str, list[str]]  # the values that were asked for, by entity


@dataclass(frozen=True)
class Derivative:
    bold: Path

    @property
    def entities(self) -> dict[str, str]:
        return entities(self.bold.name)

    @property
    def participant(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def root(self) -> Path:
        """The folder that holds the participants' folders."""
        return next(path.parent for path in self.bold.parents if path.name.startswith("sub-"))

    @property
    def run(self) -> str:
        others = [k for k in self.entities if k not in (*TELL_RUNS_APART, *FORMS, "sub", "task")]
        keys = [key for key in TELL_RUNS_APART if key in self.entities] + others
        return "_".join(f"{key}-{self.entities[key]}" for key in keys)

    @property
    def is_surface(self) -> bool:
        return self.bold.name.endswith((".dtseries.nii", ".gii"))

    def beside(self, *endings: str, in_its_space: bool = False) -> Path | None:
        """One file serves all echoes and parts, so it may lack those in its name."""
        parts = self.bold.name.split("_")[:-1]
        without = ("desc", *(() if in_its_space else OF_OUTPUTS))
        for shared in ((), ("echo",), ("part",), ("echo", "part")):
            stem = "_".join(p for p in parts if p.partition("-")[0] not in without + shared)
            for path in (self.bold.with_name(stem + ending) for ending in endings):
                if os.path.lexists(path):
                    return path
        return None


@dataclass(frozen=True)
class Found:
    """What a folder holds, and which of it goes into a manifest."""

    every: list[Derivative]
    cells: Mapping[Derivative, Mapping[str, Path | str | None]]  # of the chosen scans
    unfit: dict[Derivative, str]  # those that fit the choice but cannot be used, with the reason
    notes: list[str]
    warnings: list[str]


def find_scans(folder: Path, tools: tuple[str, ...], endings: tuple[str, ...]) -> list[Derivative]:
    """Only the tool's own places are searched, so work folders and earlier outputs never match."""
    below = (folder / above / tool for above in ("", "derivatives") for tool in tools)
    for root in (folder, *below):
        found = {
            path.name.removesuffix(".gz"): Derivative(path)
            for middle in ("func", "ses-*/func")
            for path in sorted(root.glob(f"sub-*/{middle}/sub-*_bold.*"))
            if path.name.endswith(tuple(f"_{ending}" for ending in endings))
        }
        if found:
            return [found[name] for name in sorted(found)]
    return []


def generated_by(scan: Path) -> tuple[str, str]:
    """The tool and the version that a scan's data set names, or empty texts."""
    folders = Path(os.path.abspath(scan)).parents[:3]
    for root in (folder.parent for folder in folders if folder.name.startswith("sub-")):
        with suppress(VoxfcError, LookupError, TypeError):
            described = read_sidecar(root / "dataset_description.json", "delete it")
            tool = (described.get("GeneratedBy") or [described["PipelineDescription"]])[0]
            return str(tool["Name"]), str(tool.get("Version") or "")
    return "", ""


def _one_of_each(found: list[Derivative], folder: Path) -> tuple[list[Derivative], list[str]]:
    """One form of each acquisition, and notes on those that were passed over."""
    forms: dict[str, list[Derivative]] = defaultdict(list)
    for scan in found:
        forms[acquisition(scan.bold.name)].append(scan)
    chosen, notes = [], []
    for scans in forms.values():
        for key, usual in USUAL.items():
            plain = [scan for scan in scans if scan.entities.get(key, "none") in usual]
            if 0 < len(plain) < len(scans):
                scans = plain
                taken = "the magnitude" if key == "part" else "the combined series"
                notes.append(f"of each run's {key}s, {taken} is taken. See --{key}.")
        for key, values in differing(scan.bold.name for scan in scans).items():
            raise VoxfcError(
                f"{folder} has {acquisition(scans[0].bold.name)} with several values of {key}: "
                f"{some(values)}. They are forms of one acquisition, not further runs. Choose one "
                f"with --{key}."
            )
        chosen += scans
    return chosen, list(dict.fromkeys(notes))


def select(
    found: list[Derivative], choices: Choices, folder: Path
) -> tuple[list[Derivative], list[str]]:
    """The scans whose entities have the chosen values, and notes. The rest must agree."""
    for key in ("ses", *MUST_AGREE, *ONE_OF):
        values = [scan.entities.get(key, "none") for scan in found]
        present = sorted(set(values))
        wanted = [text.removeprefix(f"{key}-") for text in choices.get(key, [])]
        for text in wanted:
            if bare_id(text) not in map(bare_id, present):
                raise VoxfcError(
                    f"{folder} has no scan with {key}-{text}. {suggestion(text, present)}"
                )
        if wanted:
            keep = set(map(bare_id, wanted))
            pairs = list(zip(found, values, strict=True))
            # A run that was stored in only one form has no such entity, and stays.
            several = {acquisition(s.bold.name) for s, value in pairs if value != "none"}
            found = [
                scan
                for scan, value in pairs
                if bare_id(value) in keep
                or (key in ONE_OF and acquisition(scan.bold.name) not in several)
            ]
        elif key in MUST_AGREE and len(present) > 1:
            raise VoxfcError(
                f"{folder} has scans with several values of {key}: {some(present)}. Choose one "
                f"with --{key}."
            )
    return _one_of_each(found, folder)


def lost_runs(
    every: list[Derivative], chosen: list[Derivative], keys: tuple[str, ...]
) -> list[Derivative]:
    """Runs that are like the chosen ones in these entities, but only in other spaces or forms."""
    taken = {acquisition(scan.bold.name) for scan in chosen}
    values = {key: {scan.entities.get(key) for scan in chosen} for key in keys}
    lost = {
        acquisition(scan.bold.name): scan
        for scan in every
        if all(scan.entities.get(key) in values[key] for key in keys)
    }
    return [scan for name, scan in lost.items() if name not in taken]
