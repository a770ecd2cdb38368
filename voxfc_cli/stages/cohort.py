"""A run as `extract` left it: its manifest, its regions, and the state of each scan."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from voxfc_cli.errors import VoxfcError, command, counted, some, suggestion
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.manifest import Manifest, Scan, parse_manifest, read_manifest
from voxfc_cli.inputs.scans import input_files, named_files
from voxfc_cli.inputs.sources import has_changed
from voxfc_cli.inputs.tables import Table
from voxfc_cli.inputs.values import fold, match_ids
from voxfc_cli.settings import ExtractSettings, flag
from voxfc_cli.stages.outdated import outdated_scan
from voxfc_cli.store.artifacts import Damaged, Header, read_header
from voxfc_cli.store.run import RunFolder, unless_damaged

State = Literal["done", "missing", "stale", "failed", "damaged"]
# These say which atlas, and what to do after extraction. The rest say how a scan is read.
NOT_OF_SCANS = {"atlas", "labels", "roi", "min_coverage"}


@dataclass(frozen=True)
class Checked:
    """An artifact's state, with its header when it is done and the reason when it is not."""

    state: State
    header: Header
    reason: str = ""
    is_readable: bool = False  # stale only for the way in which it was made


def scan_settings(settings: ExtractSettings) -> dict[str, Any]:
    """The settings that decide a scan's values. Defaults are left out: new ones stale nothing."""
    unused = NOT_OF_SCANS | ({"seed"} if settings.window is None else set())
    return settings.model_dump(mode="json", exclude=unused, exclude_defaults=True)


def refuse_other_settings(sides: list[dict[str, Any]], what: str, other: str) -> None:
    """Protect finished work from being replaced by work with other settings: [old, new]."""
    old, new = sides

    def shown(value: Any) -> str:
        return (
            "the default"
            if value is None
            else some(value)
            if isinstance(value, list)
            else str(value)
        )

    changes = [
        f"{flag(name)} was {shown(old.get(name))}, now {shown(new.get(name))}"
        for name in sorted({*old, *new})
        if old.get(name) != new.get(name)
    ]
    if changes:
        raise VoxfcError(
            f"{what} with other settings ({'; '.join(changes)}). Add --overwrite to replace "
            f"that work, or {other}."
        )


@dataclass(frozen=True)
class Cohort:
    run: RunFolder
    record: Header
    manifest: Manifest

    @classmethod
    def open(cls, path: Path) -> "Cohort":
        """The manifest is read afresh where it can be found, so that edits to it take effect."""
        run = RunFolder(path)
        record = run.record()
        kept = record["manifest"]
        place = beside(run, kept["path"])
        if place.exists():
            return cls(run, record, read_manifest(place))
        return cls(
            run,
            record,
            parse_manifest(Table(place, kept["columns"], kept["lines"], kept["separator"])),
        )

    @cached_property
    def settings(self) -> ExtractSettings:
        return ExtractSettings(**self.record["settings"])

    @cached_property
    def names(self) -> dict[int, str]:
        """The name of each extracted region."""
        return {region["label"]: region["name"] for region in self.record["regions"]}

    @property
    def notes(self) -> list[str]:
        if self.manifest.table.path.exists():
            return []
        return [f"{self.manifest.table.path} is not there, so the run's own copy of it is used."]

    @cached_property
    def scan_fingerprint(self) -> str:
        sources = self.record["sources"].items()
        atlas = "".join(source["digest"] for key, source in sources if key.startswith("atlas"))
        return fingerprint(scan_settings(self.settings), atlas, list(self.names))

    @property
    def extract_command(self) -> str:
        stored = self.record["settings"]
        paths = {
            key: str(beside(self.run, source["path"]))
            for key, source in self.record["sources"].items()
            if "path" in source and key in stored
        }
        flags = ExtractSettings(**stored | paths).flags()
        return command("extract", self.manifest.table.path, *flags, "--out", self.run.path)

    def changed_atlas(self) -> list[Path]:
        """The atlas's files that have been edited since `extract` read them."""
        sources = [s for s in self.record["sources"].values() if "path" in s]
        return [p for s in sources if has_changed(p := beside(self.run, s["path"]), s)]

    def check(self, scan: Scan, verify: bool = False) -> Checked:
        failure = unless_damaged(self.run.failure_file(scan.name))
        try:
            header = read_header(self.run.scan_file(scan.name), verify)
        except Damaged as error:
            return Checked("damaged", {}, f"{error.path} is damaged")
        reason = self._why_stale(scan, header, verify) if header else "not extracted yet"
        if header and not reason:
            return Checked("done", header)
        if failure and failure["fingerprint"] == self.scan_fingerprint:
            return Checked("failed", {}, failure["reason"])
        return Checked("stale" if header else "missing", {}, reason)

    @cached_property
    def _atlas_path(self) -> Path:
        source = self.record["sources"]["atlas"]
        return beside(self.run, source["path"]) if "path" in source else Path(source["file"])

    def _why_stale(self, scan: Scan, header: Header, verify: bool) -> str:
        if header["fingerprint"] != self.scan_fingerprint:
            return "made with another atlas or other settings"
        files, sources = input_files(scan, self.settings), header["sources"]
        named, is_early = named_files(scan, self.settings), "revision" not in header
        if not scan.bold.exists():  # the run has moved away from its scans, and their sidecars
            files = named
            sources = {role: s for role, s in sources.items() if role in {*named, "mask"}}
        elif is_early:
            files = {role: p for role, p in files.items() if role in {*sources, *named, "sidecar"}}
        if scan.tr != header["manifest_tr"] or files.keys() != sources.keys():
            return "its TR, mask, confounds or sidecar changed"
        for path in (path for role, path in files.items() if has_changed(path, sources[role])):
            return f"{path} changed"
        return (
            outdated_scan(scan, header, self.settings, self._atlas_path, verify) if is_early else ""
        )

    def require(self, checked: dict[str, Checked]) -> None:
        """Stop unless all these scans are done."""
        if changed := self.changed_atlas():
            raise VoxfcError(
                f"{some(changed)} changed after extraction. Run `{self.extract_command}`."
            )
        waiting = {name: found for name, found in checked.items() if found.state != "done"}
        if waiting:
            lines = [
                f"  {name} is {found.state}: {found.reason}" for name, found in waiting.items()
            ]
            failed = [name for name, found in waiting.items() if found.state == "failed"]
            leave = [word for name in failed or list(waiting)[:1] for word in ("--leave-out", name)]
            raise VoxfcError(
                f"{self.run.path} lacks {counted(len(waiting), 'scan')}:\n"
                + "\n".join(lines[:10])
                + f"\nRun `{self.extract_command}`. To go on without a scan, name it, as in "
                f"`{command('estimate-cov', self.run.path, *leave)}`."
            )


def beside(run: RunFolder, stored: str) -> Path:
    """A path that a run stored relative to itself, as seen from the working folder."""
    whole = os.path.normpath(run.path.resolve() / stored)
    return Path(whole if run.path.is_absolute() else os.path.relpath(whole))


def choose_scans(
    manifest: Manifest, participants: Iterable[str], sites: Iterable[str]
) -> list[Scan]:
    """The scans of these participants and sites; all, where none are named."""
    known_sites = {fold(site): site for site in manifest.sites.values()}
    for site in sites:
        if fold(site) not in known_sites:
            raise VoxfcError(
                f"{manifest.table.path} has no site '{site}'. "
                f"{suggestion(site, known_sites.values())}"
            )
    scans = named_scans(manifest, participants) if participants else manifest.scans
    chosen = [scan for scan in scans if not sites or fold(scan.site) in map(fold, sites)]
    if not chosen:
        raise VoxfcError(
            f"No scan of {manifest.table.path} fits both --participant and --site. Drop one."
        )
    return chosen


def named_scans(manifest: Manifest, texts: Iterable[str]) -> list[Scan]:
    """The scans meant by participant ids, or by ID:RUN."""
    names = {scan.name for scan in manifest.scans}
    chosen = set()
    for text in texts:
        found = (
            text
            if text in names
            else match_ids([text], manifest.sites, manifest.table.path).get(text)
        )
        if found is None:
            raise VoxfcError(
                f"{manifest.table.path} has no participant '{text}'. "
                f"{suggestion(text, manifest.sites)}"
            )
        chosen.add(found)
    return [scan for scan in manifest.scans if {scan.name, scan.participant} & chosen]


def gathered(warnings: Iterable[tuple[str, str]]) -> list[str]:
    """One line for each distinct warning, naming the scans that it concerns."""
    scans = defaultdict(list)
    for name, text in warnings:
        scans[text].append(name)
    return [f"{some(names, 4)}: {text}." for text, names in scans.items()]
