"""Find the scans in a derivatives folder of fMRIPrep or XCP-D, and choose among their forms.

What the two tools share through BIDS comes first, then `find_fmriprep`, then `find_xcpd`.
"""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.bids import (
    FORMS,
    OF_SERIES,
    SERIES_ENDING,
    acquisition,
    atlas_in,
    differing,
    entities,
)
from voxfc_cli.inputs.confounds.denoised import joined_from, sources_of, stated_tr
from voxfc_cli.inputs.images.formats import open_image, partner
from voxfc_cli.inputs.images.region_series import open_series
from voxfc_cli.inputs.images.sidecars import read_sidecar
from voxfc_cli.inputs.manifest import EVENTS, Manifest
from voxfc_cli.inputs.tables import bare_id

# Scans that differ in one of these entities are different kinds of data, and not further runs.
MUST_AGREE = ("task", "space", "res", "den", "cohort")
# These entities mark forms of one acquisition, of which each run may have its own choice.
ONE_OF = ("part", "echo", "rec")
# What is taken unasked: the magnitude, and the echoes as fMRIPrep combined them.
USUAL = {"part": ("mag", "none"), "echo": ("none",)}
TELL_RUNS_APART = ("ses", "acq", "ce", "rec", "dir", "run", "echo")
# A run's tables of motion and outliers lack these in their names.
OF_OUTPUTS = ("space", "cohort", "res", "den", "hemi", *OF_SERIES)
# fMRIPrep's files.
FMRIPREP_FOLDERS = ("fmriprep", "nibabies")
VOLUME_ENDINGS = ("desc-preproc_bold.nii", "desc-preproc_bold.nii.gz")
SURFACE_ENDINGS = ("bold.dtseries.nii", "bold.func.gii")
MASK_ENDINGS = ("_desc-brain_mask.nii.gz", "_desc-brain_mask.nii")
CONFOUNDS_ENDINGS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv")
# XCP-D's name and files.
XCPD = "XCP-D"
XCPD_FOLDERS = ("xcp_d", "xcpd", "xcp-d")
PLAIN, SMOOTHED = "denoised", "denoisedSmoothed"
DENOISED_ENDINGS = tuple(
    f"desc-{desc}_bold.{ending}"
    for desc in (PLAIN, SMOOTHED)
    for ending in ("nii", "nii.gz", "dtseries.nii")
)
FIRST_TO_CENSOR = (0, 4)  # the version that began to write censored results

Choices = dict[str, list[str]]  # the values that were asked for, by entity


@dataclass(frozen=True)
class Derivative:
    """A scan in a derivatives folder, of which all is known from its path."""

    bold: Path

    @property
    def entities(self) -> dict[str, str]:
        """The key-value pairs in its name."""
        return entities(self.bold.name)

    @property
    def participant(self) -> str:
        """The participant's id, such as sub-01."""
        return f"sub-{self.entities['sub']}"

    @property
    def root(self) -> Path:
        """The folder that holds the participants' folders."""
        return next(path.parent for path in self.bold.parents if path.name.startswith("sub-"))

    @property
    def run(self) -> str:
        """The entities that tell it from the participant's other runs, such as ses-1_run-2."""
        others = [k for k in self.entities if k not in (*TELL_RUNS_APART, *FORMS, "sub", "task")]
        keys = [key for key in TELL_RUNS_APART if key in self.entities] + others
        return "_".join(f"{key}-{self.entities[key]}" for key in keys)

    @property
    def is_surface(self) -> bool:
        """Whether it is a CIFTI or GIFTI file."""
        return self.bold.name.endswith((".dtseries.nii", ".gii"))

    @property
    def is_series(self) -> bool:
        """Whether it is a table of region series."""
        return self.bold.name.endswith(SERIES_ENDING)

    @property
    def atlas(self) -> str:
        """The atlas that region series are of, or "" for any other file."""
        return atlas_in(self.bold.name)

    def beside(self, *endings: str, in_its_space: bool = False) -> Path | None:
        """Return the file of the same run that has one of these endings, or None.

        One file serves all echoes and parts, so it may lack those in its name. With
        `in_its_space`, the file must be in the scan's space and resolution, as a mask is.
        """
        parts = self.bold.name.split("_")[:-1]
        without = ("desc",) if in_its_space else ("desc", *OF_OUTPUTS)
        for shared in ((), ("echo",), ("part",), ("echo", "part")):
            stem = "_".join(p for p in parts if p.partition("-")[0] not in without + shared)
            for path in (self.bold.with_name(stem + ending) for ending in endings):
                if os.path.lexists(path):
                    return path
        return None


@dataclass(frozen=True)
class Found:
    """What a folder holds, and which of it goes into a manifest.

    Attributes:
        every: All the scans in the folder.
        cells: The manifest's cells for each chosen scan, by column.
        unusable: The scans that fit the choice but cannot be used, each with the reason.
        notes: What to tell the user about the choice.
        warnings: What to warn the user of.
    """

    every: list[Derivative]
    cells: Mapping[Derivative, Mapping[str, Path | str | None]]
    unusable: dict[Derivative, str]
    notes: list[str]
    warnings: list[str]


def _find_scans(folder: Path, tools: tuple[str, ...], endings: tuple[str, ...]) -> list[Derivative]:
    """Return the scans with these endings in a folder, or else in a tool's folder below it.

    Only the tools' own places are searched, so work folders and earlier outputs never match.
    """
    below = (folder / above / tool for above in ("", "derivatives") for tool in tools)
    for root in (folder, *below):
        found = {
            path.name.removesuffix(".gz"): Derivative(path)
            for middle in ("func", "ses-*/func")
            for path in sorted(root.glob(f"sub-*/{middle}/sub-*"))
            if path.name.endswith(tuple(f"_{ending}" for ending in endings))
            and "_desc-confounds_" not in path.name
        }
        if found:
            return [found[name] for name in sorted(found)]
    return []


def generated_by(scan: Path) -> tuple[str, str]:
    """Return the tool and the version that a scan's data set names, or "" for each."""
    folders = Path(os.path.abspath(scan)).parents[:3]
    for root in (folder.parent for folder in folders if folder.name.startswith("sub-")):
        with suppress(VoxfcError, LookupError, TypeError):
            described = read_sidecar(root / "dataset_description.json", "delete it")
            tool = (described.get("GeneratedBy") or [described["PipelineDescription"]])[0]
            return str(tool["Name"]), str(tool.get("Version") or "")
    return "", ""


def _one_of_each(found: list[Derivative], folder: Path) -> tuple[list[Derivative], list[str]]:
    """Return one form of each acquisition, and notes on the forms that were passed over."""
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
        if differences := differing(scan.bold.name for scan in scans):
            key, values = next(iter(differences.items()))
            raise VoxfcError(
                f"{folder} has {acquisition(scans[0].bold.name)} with several values of {key}: "
                f"{some(values)}. They are forms of one acquisition, not further runs. Choose one "
                f"with --{key}."
            )
        chosen += scans
    return chosen, list(dict.fromkeys(notes))


def _select(
    found: list[Derivative], choices: Choices, folder: Path
) -> tuple[list[Derivative], list[str]]:
    """Return the scans whose entities have the chosen values, and notes for the user.

    Raises:
        VoxfcError: If no scan has a chosen value, or if the scans left are of several kinds.
    """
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
    """Return the runs that are like the chosen in `keys`, but are only in other spaces or forms."""
    taken = {acquisition(scan.bold.name) for scan in chosen}
    values = {key: {scan.entities.get(key) for scan in chosen} for key in keys}
    lost = {
        acquisition(scan.bold.name): scan
        for scan in every
        if all(scan.entities.get(key) in values[key] for key in keys)
    }
    return [scan for name, scan in lost.items() if name not in taken]


def _fmriprep_scans(folder: Path) -> list[Derivative]:
    """Return the preprocessed scans in an fMRIPrep folder, as volumes and on surfaces."""
    found = _find_scans(folder, FMRIPREP_FOLDERS, VOLUME_ENDINGS + SURFACE_ENDINGS)
    return [scan for scan in found if scan.entities.get("desc", "preproc") == "preproc"]


def _fmriprep_cells(scan: Derivative) -> dict[str, Path | None]:
    """Return the scan's mask and confounds by column. A surface scan has no mask column."""
    mask = {} if scan.is_surface else {"mask": scan.beside(*MASK_ENDINGS, in_its_space=True)}
    return mask | {"confounds": scan.beside(*CONFOUNDS_ENDINGS)}


def _spaces(scans: list[Derivative]) -> list[str]:
    return sorted({scan.entities.get("space", "none") for scan in scans})


def _wants_surfaces(volumes: list[Derivative], choices: Choices) -> bool:
    """Return whether there are no volumes, or the choice can only mean a surface."""
    asked = {bare_id(text.removeprefix("space-")) for text in choices.get("space", ())}
    return not volumes or "den" in choices or bool(asked - set(map(bare_id, _spaces(volumes))))


def _lacking_side(scan: Derivative, names: set[str]) -> str:
    """Return the hemisphere, "left" or "right", whose file is not among `names`, or else ""."""
    other = partner(scan.bold)
    if other is None or other.name in names:
        return ""
    return "right" if scan.entities.get("hemi") == "L" else "left"


def find_fmriprep(folder: Path, choices: Choices) -> Found:
    """Return the scans in an fMRIPrep or NiBabies folder that fit the choices, with their files.

    A pair of hemispheres is one scan, which is listed under its left file.
    """
    every = _fmriprep_scans(folder)
    if not every:
        raise VoxfcError(
            f"{folder} has no sub-*/[ses-*/]func/*_desc-preproc_bold.nii.gz, *_bold.dtseries.nii "
            "or *_bold.func.gii. Name the folder that holds fMRIPrep's sub-* folders; for "
            "XCP-D's, use `voxfc manifest xcpd`."
        )
    names = {scan.bold.name for scan in every}
    every = [s for s in every if s.entities.get("hemi") != "R" or _lacking_side(s, names)]
    volumes = [scan for scan in every if not scan.is_surface]
    surfaces = [scan for scan in every if scan.is_surface]
    offer = f"The surface outputs are in {some(_spaces(surfaces))}; --space chooses them too."
    if not surfaces or _wants_surfaces(volumes, choices):
        scans, notes = _select(every, choices, folder)
    else:
        try:
            scans, notes = _select(volumes, choices, folder)
        except VoxfcError as error:
            raise VoxfcError(f"{error} {offer}") from None
        if "space" not in choices:
            notes.append(f"the volumes are taken. {offer}")
    halves = {
        s: f"its {side} hemisphere is missing" for s in scans if (side := _lacking_side(s, names))
    }
    cells = {scan: _fmriprep_cells(scan) for scan in scans if scan not in halves}
    if not halves:
        return Found(every, cells, halves, notes, [])
    (half, why), *others = halves.items()
    more = f" The same goes for {len(others):,} more." if others else ""
    warning = f"{half.bold.name} is left out: {why}. Copy it, and make the manifest again.{more}"
    return Found(every, cells, halves, notes, [warning])


def _applies_to(name: str, scan: Derivative) -> bool:
    """Return whether a scan has all the entities in the name of an events file.

    Runs are compared as numbers, since fMRIPrep before 22 wrote run-01 as run-1.
    """
    stated, own = entities(name), scan.entities
    for parts in (stated, own):
        if "run" in parts:
            parts["run"] = parts["run"].lstrip("0")
    return len(stated) == name.count("_") and stated.items() <= own.items()


def _events_of(scan: Derivative, raw: Path) -> Path | None:
    """Return a scan's events file in the raw data set, by BIDS's principle of inheritance.

    That is the file in the lowest folder whose name has no entity that the scan's lacks.
    """
    below = scan.bold.parent.relative_to(scan.root)
    for folder in (below, *below.parents):
        paths = sorted((raw / folder).glob("*_events.tsv"))
        if fitting := [path for path in paths if _applies_to(path.name, scan)]:
            most = max(path.name.count("_") for path in fitting)
            nearest = [path for path in fitting if path.name.count("_") == most]
            if len(nearest) > 1:
                raise VoxfcError(
                    f"{raw / folder} has several events files that fit {scan.bold.name}: "
                    f"{some(path.name for path in nearest)}. Keep one of them."
                )
            return nearest[0]
    return None


def with_events(found: Found, raw: Path) -> Found:
    """Return the scans with a cell for their events files, from the raw BIDS data set."""
    if not raw.is_dir():
        raise VoxfcError(
            f"--raw: {raw} is not a folder. Name the data set that fMRIPrep was given."
        )
    events = {scan: _events_of(scan, raw) for scan in found.cells}
    if events and not any(events.values()):
        raise VoxfcError(
            f"{raw} has no events.tsv for {next(iter(events)).bold.name} or any other scan. Name "
            "the folder that holds the raw sub-* folders, or leave out --raw."
        )
    cells = {scan: {**own, EVENTS: events[scan]} for scan, own in found.cells.items()}
    return replace(found, cells=cells)


def _is_xcpd(tool: str) -> bool:
    return bool(re.fullmatch(r"xcp[-_ ]?(d|abcd)", tool, re.IGNORECASE))


def _xcpd_cells(scan: Derivative, maker: str) -> dict[str, Path | str | None]:
    cells: dict[str, Path | str | None] = {
        "confounds": scan.beside("_motion.tsv", "_desc-filtered_motion.tsv"),
        "outliers": scan.beside("_outliers.tsv"),
        "denoised_by": maker,
    }
    if scan.is_series:  # whose own sidecar may not state it
        cells["tr"] = stated_tr(scan.bold)
    return cells


def _stated_parts(scan: Derivative) -> set[str] | None:
    """Return the acquisitions that a scan's sidecar says it joins, or None if it does not tell.

    XCP-D lists the sources of its outputs from version 0.6 on.
    """
    with suppress(VoxfcError):  # met again when the scan is extracted
        if parts := joined_from(scan.bold):
            return set(map(acquisition, parts))
        if any("_bold." in name and "_desc-denoised" not in name for name in sources_of(scan.bold)):
            return set()  # it was made from a preprocessed scan
    return None


def _parts_by_name(scans: list[Derivative]) -> dict[Derivative, list[Derivative]]:
    """Return the scans that are named like others without their run or dir, with those others."""
    wholes = {frozenset(scan.entities.items()): scan for scan in scans}
    parts = defaultdict(list)
    for scan in scans:
        for dropped in ({"run"}, {"dir"}, {"run", "dir"}):
            rest = frozenset(item for item in scan.entities.items() if item[0] not in dropped)
            if dropped <= set(scan.entities) and rest in wholes:
                parts[wholes[rest]].append(scan)
    return dict(parts)


def _is_as_long(whole: Derivative, parts: list[Derivative]) -> bool:
    """Return whether a scan has as many volumes as these together, or a file cannot be opened."""
    with suppress(VoxfcError):
        opened = open_series if whole.is_series else open_image
        return opened(whole.bold).volumes == sum(opened(part.bold).volumes for part in parts)
    return True


def _joined(scans: list[Derivative]) -> tuple[list[Derivative], list[str]]:
    """Return the scans that --combine-runs made of others among these, and any warnings.

    A scan's sidecar decides. Without one, both its name and its length must fit a join.
    """
    listed, by_name = {acquisition(scan.bold.name) for scan in scans}, _parts_by_name(scans)
    joined, alone, unsure = [], [], []
    for scan in scans:
        stated = None if {"run", "dir"} <= set(scan.entities) else _stated_parts(scan)
        if stated and stated & listed:
            joined.append(scan)
        elif stated:
            alone.append(scan.bold.name)
        elif stated is None and scan in by_name:
            if _is_as_long(scan, [part for part in by_name[scan] if part not in by_name]):
                joined.append(scan)
            else:
                unsure.append(scan.bold.name)
    warnings = []
    if alone:
        warnings.append(
            f"{some(alone, 2)}: several runs are joined, and are used as one scan, since the "
            "single runs are not there."
        )
    if unsure:
        warnings.append(
            f"{some(unsure, 2)}: listed as a run of its own. It is named like a join of the other "
            "runs, but its length is not their sum. If it does join runs, delete its row."
        )
    return joined, warnings


def _require_one_hash(scans: list[Derivative], folder: Path) -> None:
    """Raise `VoxfcError` if a run is there under several of XCP-D's hashes of its settings."""
    hashes = defaultdict(list)
    for scan in scans:
        run = re.sub(r"_hash-[A-Za-z0-9+]+", "", acquisition(scan.bold.name))
        hashes[run].append(scan.entities.get("hash", "none"))
        if len(hashes[run]) > 1:
            raise VoxfcError(
                f"{folder} has {run} with several values of hash: {some(hashes[run])}. They are "
                "one acquisition denoised in several ways, not further runs. Keep each hash's "
                "files in a folder of their own, and name one of those."
            )


def _smoothed_or_plain(
    every: list[Derivative], folder: Path, smoothed: bool
) -> tuple[list[Derivative], list[str]]:
    """Return either the smoothed or the unsmoothed scans, and a note on which."""
    plain = [scan for scan in every if scan.entities["desc"] == PLAIN]
    blurred = [scan for scan in every if scan.entities["desc"] == SMOOTHED]
    if smoothed and not blurred:
        raise VoxfcError(f"{folder} has no desc-{SMOOTHED} scan. Leave out --smoothed.")
    if smoothed or not plain:
        return blurred, [
            "the smoothed scans are taken. Give regress a --min-distance of 1.5 times their FWHM."
        ]
    return plain, ["the unsmoothed scans are taken. See --smoothed."] if blurred else []


def _version_warning(maker: str) -> list[str]:
    """Return a warning if the version of XCP-D is too early to show what it censored."""
    version = tuple(map(int, re.findall(r"\d+", maker)[:2]))
    if not version or version >= FIRST_TO_CENSOR:
        return []
    return [
        f"{maker} interpolated its outliers, and only an outliers.tsv shows which. Without "
        "one, they are used like any other volume. Prefer version 0.4 or later."
    ]


def _xcpd_series(folder: Path) -> list[Derivative]:
    """Return the tables of region series in an XCP-D folder, of whichever atlas."""
    found = _find_scans(folder, XCPD_FOLDERS, (SERIES_ENDING.lstrip("_"),))
    return [scan for scan in found if scan.atlas and scan.entities.get("stat", "mean") == "mean"]


def _of_one_atlas(folder: Path, atlas: str | None) -> list[Derivative]:
    """Return the region series of the atlas that is asked for, or of the only one."""
    every = _xcpd_series(folder)
    atlases = sorted({scan.atlas for scan in every})
    if not every:
        wanted = "_desc-denoised_bold.nii.gz or .dtseries.nii"
        raise VoxfcError(
            f"{folder} has no sub-*/[ses-*/]func/*{SERIES_ENDING if atlas else wanted}. Name the "
            "folder that holds XCP-D's sub-* folders; for fMRIPrep's, use `voxfc manifest "
            "fmriprep`."
        )
    if atlas is None and len(atlases) > 1:
        raise VoxfcError(
            f"{folder} has no denoised scans, but region series of {some(atlases, 20)}. Choose one "
            "with --timeseries."
        )
    wanted = re.sub("^(seg|atlas)-", "", atlas or atlases[0])
    if chosen := [scan for scan in every if scan.atlas.casefold() == wanted.casefold()]:
        return chosen
    raise VoxfcError(f"{folder} has no region series of '{wanted}'. {suggestion(wanted, atlases)}")


def is_from_xcpd(folder: Path) -> bool:
    """Return whether a folder has XCP-D's outputs, and not fMRIPrep's. It must have just one's."""
    denoised = _find_scans(folder, XCPD_FOLDERS, DENOISED_ENDINGS) or _xcpd_series(folder)
    others = _fmriprep_scans(folder)
    if denoised and others:
        raise VoxfcError(
            f"{folder} has the outputs of both fMRIPrep and {XCPD}. Name the folder of one: "
            f"{others[0].root} or {denoised[0].root}."
        )
    if not (denoised or others):
        raise VoxfcError(
            f"{folder} has no outputs of fMRIPrep or {XCPD}. Name the folder that holds their "
            "sub-* folders. voxfc does not preprocess raw scans."
        )
    return bool(denoised)


def find_xcpd(folder: Path, choices: Choices, smoothed: bool, atlas: str | None = None) -> Found:
    """Return the scans in an XCP-D folder that fit the choices, with their tables.

    The smoothed scans are taken if `smoothed` is set, or if there are no others. Region series are
    taken if their `atlas` is named, or if there are no scans.
    """
    every = [] if atlas else _find_scans(folder, XCPD_FOLDERS, DENOISED_ENDINGS)
    if every:
        kind, notes = _smoothed_or_plain(every, folder, smoothed)
    else:
        kind = every = _of_one_atlas(folder, atlas)
        notes = [f"the region series of {every[0].atlas} are taken."]
        if smoothed:
            raise VoxfcError(f"The region series in {folder} are unsmoothed. Leave out --smoothed.")
    scans, more = _select(kind, choices, folder)
    _require_one_hash(scans, folder)
    wholes, warnings = _joined(scans)
    joined = dict.fromkeys(wholes, "it joins runs that are listed themselves")
    tool, version = generated_by(scans[0].bold)
    maker = f"{XCPD} {version}".strip() if _is_xcpd(tool) else XCPD
    cells = {scan: _xcpd_cells(scan, maker) for scan in scans if scan not in joined}
    censored = sum(bool(own["outliers"]) for own in cells.values())
    more.append(
        f"{maker} has denoised these scans, so extract will not. {censored:,} of "
        f"{counted(len(cells), 'scan')} have a table of its censoring."
    )
    return Found(every, cells, joined, notes + more, _version_warning(maker) + warnings)


def undeclared_denoising(manifest: Manifest) -> list[str]:
    """Return a warning if a manifest has a scan of XCP-D's that it does not mark as denoised."""
    named = (s for s in manifest.scans if not s.denoised_by and "_desc-denoised" in s.bold.name)
    scan = next(named, None)
    if scan is None or not (
        _is_xcpd(generated_by(scan.bold)[0]) or Derivative(scan.bold).beside("_outliers.tsv")
    ):
        return []
    return [
        f"{scan.bold.name} is from {XCPD}, but the manifest has no 'denoised_by' for it, so its "
        "censoring is not read and it could be cleaned twice. Use `voxfc manifest xcpd`."
    ]
