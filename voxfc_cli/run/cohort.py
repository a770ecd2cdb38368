"""What a run is made from: its manifest, its atlas's regions, and the settings of `extract`."""

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.files import fingerprint, relative_path
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.inputs.atlases.choice import atlas_of, chosen_labels
from voxfc_cli.inputs.atlases.columns import ColumnAtlas, column_atlas
from voxfc_cli.inputs.atlases.joined import role_in
from voxfc_cli.inputs.atlases.surface_atlas import NoMesh, SurfaceAtlas
from voxfc_cli.inputs.events import find_conditions
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.region_series import open_series
from voxfc_cli.inputs.manifest import (
    EVENTS,
    Manifest,
    file_columns,
    manifest_faults,
    parse_manifest,
    read_manifest,
)
from voxfc_cli.inputs.scans import check_cohort
from voxfc_cli.inputs.sources import Source, is_readable, source_of
from voxfc_cli.inputs.tables import Table
from voxfc_cli.run.artifacts import Flags, intact_json
from voxfc_cli.run.folder import ManifestCopy, Region, RunFolder, RunRecord, SurfaceRecord
from voxfc_cli.settings import SCHAEFER_NAME, ExtractSettings

# These say which atlas, and what to do after extraction. The rest say how a scan is read.
NOT_OF_SCANS = {"atlas", "labels", "surface", "roi", "min_coverage", "summaries_only"}


def scan_settings(settings: ExtractSettings) -> Flags:
    """Return the settings that decide a scan's values.

    Defaults are left out, so that a new setting makes no stored scan stale.
    """
    unused = NOT_OF_SCANS | ({"seed"} if settings.window is None else set())
    return settings.model_dump(mode="json", exclude=unused, exclude_defaults=True)


def guarded_settings(settings: ExtractSettings) -> Flags:
    """Return `scan_settings` and --min-coverage, in which two extractions must agree."""
    return scan_settings(settings) | {"min_coverage": settings.min_coverage}


def beside(run: RunFolder, stored: str | Path) -> Path:
    """Return a path that a run stored relative to itself, as seen from the working folder."""
    whole = os.path.normpath(run.path.resolve() / stored)
    if not run.path.is_absolute():
        with suppress(ValueError):  # on Windows, it may be on another drive
            return Path(os.path.relpath(whole))
    return Path(whole)


def _table(run: RunFolder, copy: ManifestCopy) -> Table:
    """Return the run's copy of the manifest as a table."""
    return Table(beside(run, copy.path), copy.columns, copy.lines, copy.separator)


def _copy(run: RunFolder, table: Table) -> ManifestCopy:
    """Return a manifest's table in the form that the run stores."""
    return ManifestCopy(**vars(table) | {"path": relative_path(table.path, run.path)})


def inputs_fingerprint(table: Table, sources: dict[str, Source]) -> str:
    """Return a hash of a manifest's cells and of the content of the atlas's files."""
    return fingerprint(table.columns, [source.digest for source in sources.values()])


def _atlas_sources(run: RunFolder, atlas: Atlas, settings: ExtractSettings) -> dict[str, Source]:
    """Describe the atlas's files. Schaefer's own get no path, which differs by machine."""
    cached = set()
    for place, (name, table) in enumerate(settings.atlases):
        if SCHAEFER_NAME.fullmatch(name):
            cached |= {
                role_in(role, place) for role in (["atlas"] if table else ["atlas", "labels"])
            }
    sources = {role: source_of(path) for role, path in atlas.files.items()}
    for role in sources.keys() - cached:
        sources[role] = sources[role].with_(path=relative_path(atlas.files[role], run.path))
    return sources


@dataclass(frozen=True)
class Cohort:
    """A run folder, with the manifest, regions and settings that it is made from."""

    run: RunFolder
    record: RunRecord  # as it should be, with the present manifest
    manifest: Manifest  # with --condition, it has a row for each condition of a scan
    stored: RunRecord | None  # as the run folder has it

    @classmethod
    def open(cls, path: Path, manifest_path: Path | None = None) -> "Cohort":
        """Open an existing run.

        The manifest is read afresh where it can be found, so that edits to it take effect.
        `manifest_path` names another manifest than the one that the run recorded.
        """
        run = RunFolder(path)
        stored = run.record()
        kept = _table(run, stored.manifest)
        is_same = manifest_path is None or manifest_path.resolve() == kept.path.resolve()
        if is_same and not kept.path.exists():
            return cls(run, stored, parse_manifest(kept).by_condition(stored.conditions), stored)
        manifest = read_manifest(manifest_path or kept.path)
        if stored.conditions:
            manifest.require_events()
        if manifest.has_series != (stored.headings is not None):
            raise VoxfcError(
                f"{manifest.table.path} has changed between 'bold' and 'timeseries' since {path} "
                "was extracted. Change it back, or extract it into another folder."
            )
        present = stored.with_(
            manifest=_copy(run, manifest.table),
            fingerprint=inputs_fingerprint(manifest.table, stored.sources),
        )
        return cls(run, present, manifest.by_condition(stored.conditions), stored)

    @property
    def settings(self) -> ExtractSettings:
        """The settings of `extract`."""
        return self.record.settings

    @property
    def located_settings(self) -> ExtractSettings:
        """Those settings, with their files as seen from the working folder."""
        return self.settings.with_paths(partial(beside, self.run))

    @property
    def has_series(self) -> bool:
        """Whether the run is made from tables of region series, and not from images."""
        return self.record.headings is not None

    @property
    def keeps_voxels(self) -> bool:
        """Whether `extract` stores the voxels' series, and not just the summaries."""
        return not (self.settings.summaries_only or self.has_series)

    @cached_property
    def names(self) -> dict[int, str]:
        """The name of each extracted region, by its label."""
        return {region.label: region.name for region in self.record.regions}

    def centres(self, labels: Iterable[int]) -> list[list[float]]:
        """Return each region's centre in mm, or three NaNs if the atlas's image lacks it."""
        known = {region.label: region.centre_mm for region in self.record.regions}
        return [known[label] or [math.nan] * 3 for label in labels]

    def origins(self, labels: Iterable[int]) -> dict[str, list[object]]:
        """Return columns of each region's atlas and its label there, if atlases were joined."""
        known = {region.label: region for region in self.record.regions}
        regions = [known[label] for label in labels]
        if not any(region.atlas for region in regions):
            return {}
        return {
            "atlas": [region.atlas for region in regions],
            "original_label": [region.original_label for region in regions],
        }

    @cached_property
    def atlas_files(self) -> dict[str, Path]:
        """The files of a user's own atlas, by their role."""
        sources = self.record.sources.items()
        return {role: beside(self.run, source.path) for role, source in sources if source.path}

    @property
    def is_away(self) -> bool:
        """Whether the manifest is out of reach, so that the run's own copy stands for it."""
        return not self.manifest.table.path.exists()

    @property
    def notes(self) -> list[str]:
        """A note for the user if the run's own copy of the manifest is in use."""
        text = f"{self.manifest.table.path} is not there, so the run's own copy of it is used."
        return [text] if self.is_away else []

    @cached_property
    def earlier_manifest(self) -> Manifest | None:
        """The run's copy, if the manifest has changed since that was taken."""
        if self.stored is None or self.stored.manifest == self.record.manifest:
            return None
        earlier = manifest_faults(_table(self.run, self.stored.manifest))[0]
        return earlier.by_condition(self.stored.conditions)

    @cached_property
    def new_paths(self) -> set[Path]:
        """The files that the manifest names in other places than the run's copy does.

        Unchanged cells of a manifest that has moved count only while the old place exists.
        """
        if (earlier := self.earlier_manifest) is None:
            return set()
        before, found = {scan.name: scan for scan in earlier.scans}, set()
        then, now = (
            file_columns(own.table.columns) | {EVENTS: EVENTS} for own in (earlier, self.manifest)
        )
        for scan in (scan for scan in self.manifest.scans if scan.name in before):
            for role in now:
                new, old = getattr(scan, role), getattr(before[scan.name], role)
                if new and old and os.path.realpath(new) != os.path.realpath(old):
                    cell = earlier.table.columns[then[role]][before[scan.name].row]
                    if cell != self.manifest.table.columns[now[role]][scan.row] or old.exists():
                        found.add(new)
        return found

    @cached_property
    def scan_fingerprint(self) -> str:
        """A hash of the settings, atlas and regions that every scan is extracted with."""
        sources = self.record.sources.items()
        atlas = "".join(source.digest for role, source in sources if role.startswith("atlas"))
        if surface := self.record.surface:
            atlas += surface.grid.mesh + ("rescaled" if surface.is_rescaled else "")
        if self.record.headings:
            atlas += fingerprint(sorted(self.record.headings.items()))
        return fingerprint(scan_settings(self.settings), atlas, list(self.names))

    def parcels_key(self, grid: Space) -> str:
        """Return the hash that names the stored atlas on this grid."""
        return fingerprint(self.scan_fingerprint, grid.key)

    @property
    def extract_command(self) -> str:
        """The `extract` or `merge` command that makes this run, from the working folder."""
        if merged := self.record.merged:
            runs = [beside(self.run, path) for path in merged.runs]
            return command("merge", *runs, *merged.flags, "--out", self.run.path)
        flags = self.located_settings.flags()
        return command("extract", self.manifest.table.path, *flags, "--out", self.run.path)


def _columns_of(manifest: Manifest, settings: ExtractSettings, stored: RunRecord | None) -> Atlas:
    """Return the regions in the first table of series that can be read, or else those stored."""
    atlas = atlas_of(settings) if settings.atlas else None
    table, errors = settings.first_table, []
    for scan in manifest.scans:
        try:
            headings = open_series(scan.bold).headings
        except VoxfcError as error:  # met again, and recorded, when the scan is extracted
            errors.append(error)
        else:
            return column_atlas(scan.bold, headings, atlas, table)
    if stored and stored.headings:
        return column_atlas(manifest.scans[0].bold, list(stored.headings.values()), atlas, table)
    raise errors[0]


def atlas_for(
    manifest: Manifest, settings: ExtractSettings, stored: RunRecord | None = None
) -> Atlas:
    """Read the atlas. If it lacks a mesh, first check that it fits the first scan."""
    if manifest.has_series:
        return _columns_of(manifest, settings, stored)
    try:
        return atlas_of(settings)
    except NoMesh as error:  # nobody should be sent for the mesh of an atlas that will not fit
        for path in filter(is_readable, (scan.bold for scan in manifest.scans[:1])):
            open_image(path).on(error.placed)
        raise


def _regions(atlas: Atlas, settings: ExtractSettings) -> list[Region]:
    centres, regions = atlas.centres(), []
    for label in chosen_labels(atlas, settings.roi):
        region = Region(label=label, name=atlas.names[label], centre_mm=centres.get(label))
        if origin := atlas.origins.get(label):
            region = region.with_(atlas=origin[0], original_label=origin[1])
        regions.append(region)
    return regions


def plan_cohort(manifest: Manifest, out: Path, settings: ExtractSettings) -> tuple[Cohort, Atlas]:
    """Return the run that these inputs and settings would make, and its atlas.

    Nothing is written.
    """
    if out.exists() and not out.is_dir():
        raise VoxfcError(f"{out} is a file. Name a folder for --out.")
    run = RunFolder(out)
    stored = intact_json(run.record_file, RunRecord)
    if stored and stored.merged:
        raise VoxfcError(
            f"{out} was merged from other runs. Extract into another --out, and merge that too."
        )
    atlas = atlas_for(manifest, settings, stored)
    sources, regions = _atlas_sources(run, atlas, settings), _regions(atlas, settings)
    record = RunRecord(
        settings=settings.with_paths(lambda path: relative_path(path, out)),
        fingerprint=inputs_fingerprint(manifest.table, sources),
        sources=sources,
        warnings=atlas.warnings + manifest.lookalikes() + check_cohort(manifest, settings),
        regions=regions,
        label_columns={
            heading: [cells.get(region.label, "") for region in regions]
            for heading, cells in atlas.label_columns().items()
        },
        manifest=_copy(run, manifest.table),
    )
    if isinstance(atlas, ColumnAtlas):
        record = record.with_(headings=atlas.headings)
    if isinstance(atlas, SurfaceAtlas):
        found = SurfaceRecord(grid=atlas.surface, mesh=atlas.mesh_name, family=atlas.placed.meshes)
        if atlas.is_rescaled:
            found = found.with_(is_rescaled=True)
        record = record.with_(surface=found)
    if settings.condition:
        known = {}
        if stored and stored.conditions and stored.settings.condition == settings.condition:
            known = stored.conditions
        conditions, warnings = find_conditions(manifest, settings.condition, known)
        record = record.with_(conditions=conditions, warnings=record.warnings + warnings)
    return Cohort(run, record, manifest.by_condition(record.conditions), stored), atlas
