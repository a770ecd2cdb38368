"""`connectomes`: write each scan's region series and correlation matrix, for other tools."""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.files import atomic, fingerprint, keep_as, sweep, write_bytes, write_text
from voxfc_cli.inputs.bids import atlas_in, entities
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.inputs.tables import fold
from voxfc_cli.messages import progress, say, warn
from voxfc_cli.run.artifacts import Artifact, intact_json, is_foreign, refuse_to_replace, write_json
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.folder import DERIVATIVE
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.provenance import networks_of
from voxfc_cli.run.quality import doubts_of_scans, update_quality
from voxfc_cli.run.state import RunState, discarding_damage
from voxfc_cli.run.summaries import summary_as_it_is
from voxfc_cli.settings import SCHAEFER_NAME, ConnectomeSettings, RegressSettings
from voxfc_cli.spreadsheets import as_spreadsheet

RECORD, STACK, REGIONS = "connectomes.json", "connectomes.npz", "regions.tsv"
SERIES, MATRIX = "_stat-mean_timeseries", "_stat-pearsoncorrelation_relmat"
ENDINGS = (f"{SERIES}.tsv", f"{SERIES}.json", f"{MATRIX}.tsv")
DECIMALS = 8  # about all that the summaries' single precision holds


class ExportRecord(Artifact):
    """The files that `connectomes` has written or is writing, with their checksums so far."""

    files: dict[str, int | None]  # by their paths within the folder


class _Export:
    """A folder of connectomes, in which nobody's own file or edit is lost."""

    def __init__(self, path: Path, names: list[str], overwrite: bool) -> None:
        stored = intact_json(path / RECORD, ExportRecord)
        self._path, self._before = path, stored.files if stored else {}
        self._written: dict[str, int | None] = {}
        others = [path / k for k in names if k not in self._before and os.path.lexists(path / k)]
        if not overwrite:
            refuse_to_replace([*filter(is_foreign, [path / RECORD]), *others])
        sweep(path)
        wanted = set(names) - {STACK}  # which is there only once all the rest is
        for name in filter(self._is_own, self._before):
            if self._before[name] not in (None, zlib.crc32((path / name).read_bytes())):
                kept = keep_as(path / name, "edited")
                warn(f"{path / name} was edited, and is kept as {kept.name}.")
            elif name not in wanted:
                (path / name).unlink()
        # With every name on record from the start, a rerun after a kill knows its own files.
        write_json(path / RECORD, ExportRecord(files=dict.fromkeys(names)))

    def _is_own(self, name: str) -> bool:
        """Return whether a name on record is that of a plain file of this kind, in this folder."""
        path = self._path / name
        is_inside = self._path.resolve() in path.resolve().parents
        return is_inside and path.is_file() and name.endswith((*ENDINGS, STACK, REGIONS))

    def write(self, name: str, content: bytes) -> None:
        """Write one file, whole or not at all."""
        write_bytes(self._path / name, content)
        self._written[name] = zlib.crc32(content)

    def write_table(self, name: str, frame: pd.DataFrame) -> None:
        """Write a TSV file, with BIDS's n/a for a missing value."""
        self.write(name, b"".join(as_spreadsheet(frame, Path(name), "n/a")))

    def finish(self) -> None:
        """Record what has been written."""
        write_json(self._path / RECORD, ExportRecord(files=self._written | {STACK: None}))


def _label(text: str) -> str:
    """Return text as a BIDS label, which has only letters and digits."""
    return re.sub("[^A-Za-z0-9]", "", text)[:40] or fingerprint(text)[:8]


def _atlas_label(cohort: Cohort) -> str:
    """Return the label of the entity seg: the atlas's name, or that in the region series' names."""
    names = []
    for name in (Path(atlas).name for atlas in cohort.settings.atlas):
        if SCHAEFER_NAME.fullmatch(name):
            names.append(name.capitalize())
        else:
            names.append(atlas_in(name) or name.removeprefix("lh.").partition(".")[0])
    return _label("".join(names) or atlas_in(cohort.manifest.scans[0].bold.name) or "regions")


def _distinct_labels(texts: Iterable[str], prefix: str = "") -> dict[str, str]:
    """Return a BIDS label for each text. Those that would be alike, in any case, gain a hash."""
    labels = {text: _label(text.removeprefix(prefix)) for text in texts}
    for alike in repeats({text: label.lower() for text, label in labels.items()}):
        labels |= {text: labels[text] + fingerprint(text)[:6] for text in alike}
    return labels


def _stem(scan: Scan, labels: dict[str, str]) -> str:
    """Return the start of a scan's paths, from these entities and those in its file's name."""
    stated = entities(scan.bold.name)
    parts = {"sub": "", "ses": stated.get("ses"), "task": stated.get("task")} | labels
    parts |= {"space": stated.get("space")}
    parts |= {key: parts.pop(key, None) for key in ("seg", "desc")}  # which come last
    words = {key: f"{key}-{value[:50]}" for key, value in parts.items() if value}
    folders = [words[key] for key in ("sub", "ses") if key in words]
    return "/".join([*folders, "func", "_".join(words.values())])


def _stems(scans: list[Scan], atlas: str) -> dict[Scan, str]:
    """Return the start of each scan's paths, as XCP-D would lay them out.

    A run such as ses-1_run-2 keeps its entities, unless that would give two scans one name. Any
    other run becomes the entity run, and a condition the entity desc.
    """
    people = _distinct_labels((scan.participant for scan in scans), "sub-")
    runs = _distinct_labels((scan.whole.run for scan in scans if scan.whole.run), "run-")
    conditions = _distinct_labels(scan.condition for scan in scans if scan.condition)
    stems, numbered = {}, {}
    for scan in scans:
        run = scan.whole.run
        own = {"sub": people[scan.participant], "seg": atlas}
        own["desc"] = conditions.get(scan.condition, "")
        stems[scan] = numbered[scan] = _stem(scan, {"run": runs.get(run, "")} | own)
        if re.fullmatch(r"[a-z]+-[A-Za-z0-9]+(_[a-z]+-[A-Za-z0-9]+)*", run):
            stems[scan] = _stem(scan, entities(run) | own)
    for alike in repeats({scan: stem.lower() for scan, stem in stems.items()}):
        stems |= {scan: numbered[scan] for scan in alike}
    return stems


def _headings(names: dict[int, str]) -> list[str]:
    """Return the regions' names, with the label added to any that two regions share."""
    shared = {label for alike in repeats({k: fold(v) for k, v in names.items()}) for label in alike}
    return [f"{name}_{label}" if label in shared else name for label, name in names.items()]


def _regions_table(cohort: Cohort) -> pd.DataFrame:
    """Return each region's label, name, network and centre, in the order of the matrices."""
    labels = list(cohort.names)
    networks = networks_of(cohort, RegressSettings(formula="1")).of_region
    columns = {"index": labels, "name": _headings(cohort.names)}
    centres = dict(zip("xyz", np.array(cohort.centres(labels)).T, strict=True))
    return pd.DataFrame(columns).assign(
        network=list(map(networks.get, labels)), **centres, **cohort.origins(labels)
    )


def _write_scans(export: _Export, grouping: Grouping, stems: dict[Scan, str]) -> Iterator[Array]:
    """Write each scan's series and matrix, and yield the matrix. A region that it lacks is NaN."""
    labels, headings = list(grouping.names), _headings(grouping.names)
    for scan, stem in progress(stems.items(), len(stems), "connectomes"):
        header = grouping.headers[scan.name]
        summary = summary_as_it_is(grouping.run, header, labels)
        is_covered = np.isin(labels, grouping.covered(scan.name))
        series = np.where(is_covered, summary.series.astype(float), np.nan)
        matrix = np.where(np.outer(is_covered, is_covered), summary.correlation, np.nan)
        export.write_table(
            f"{stem}{SERIES}.tsv", pd.DataFrame(series.round(DECIMALS), columns=headings)
        )
        frame = pd.DataFrame(matrix.round(DECIMALS), columns=headings)
        frame.insert(0, "Node", headings, allow_duplicates=True)
        export.write_table(f"{stem}{MATRIX}.tsv", frame)
        facts = {
            "Description": "Each region's mean series, centred, in units of its voxels' RMS.",
            "RepetitionTime": header.tr,
            "Scan": scan.name,
            "Volumes": header.volumes,
        }
        known = {key: value for key, value in facts.items() if value is not None}
        export.write(f"{stem}{SERIES}.json", json.dumps(known).encode() + b"\n")
        yield matrix


def _write_stack(
    path: Path, matrices: Iterable[Array], scans: list[Scan], names: dict[int, str]
) -> None:
    """Write the .npz file one matrix at a time, since a large cohort's would not fit in memory."""
    arrays = {
        "participant_id": [scan.participant for scan in scans],
        "run": [scan.run for scan in scans],
        "label": list(names),
        "name": _headings(names),
    }
    shape = len(scans), len(names), len(names)
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        with archive.open("correlation.npy", "w", force_zip64=True) as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for matrix in matrices:
                file.write(matrix.astype("<f4").tobytes())
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, np.array(values))


def _say_what_is_lacking(state: RunState, grouping: Grouping, scans: list[Scan]) -> None:
    if left_out := sorted(scan.name for scan in set(state.cohort.manifest.scans) - set(scans)):
        say(f"connectomes: leaving out {some(left_out)}, as asked.")
    lacking = {
        scan.name: grouping.names.keys() - set(grouping.covered(scan.name)) for scan in scans
    }
    if names := [name for name, labels in lacking.items() if labels]:
        regions = sorted(set().union(*lacking.values()))
        warn(
            f"{counted(len(names), 'scan')} ({some(names, 4)}) without enough data in some of "
            f"{counted(len(regions), 'region')} ({some(regions)}). Those values are n/a in the "
            f"tables and NaN in {STACK}."
        )
    if len({scan.participant for scan in scans}) < len(scans):
        say(
            f"connectomes: some people have several scans, and {STACK} has a matrix for each. Keep "
            "a person's together in cross-validation."
        )


def connectomes(path: Path, out: Path, settings: ConnectomeSettings) -> Path:
    """Write every scan's series and matrix into `out`, and return the path of the stacked array."""
    state = RunState.as_recorded(Cohort.open(path)).without_unreadable(settings.leave_out)
    cohort, grouping = state.cohort, state.grouping()
    scans = cohort.manifest.without([*state.covariance.leave_out, *settings.leave_out])
    if not scans:
        raise VoxfcError("--leave-out names every scan. Keep some.")
    if out.exists() and not out.is_dir():
        raise VoxfcError(f"{out} is a file. Name a folder for --out.")
    for text in state.not_checked():
        warn(text)
    _say_what_is_lacking(state, grouping, scans)

    stems = _stems(scans, _atlas_label(cohort))
    names = [stem + ending for stem in stems.values() for ending in ENDINGS]
    export = _Export(out, [*names, REGIONS, STACK], settings.overwrite)
    described = {"Name": "Region series and connectomes"} | DERIVATIVE
    write_text(out / "dataset_description.json", json.dumps(described, indent=1) + "\n", True)
    export.write_table(REGIONS, _regions_table(cohort))
    again = ["connectomes", path, "--out", out, *settings.flags()]
    with discarding_damage(state, command(*again)):
        _write_stack(out / STACK, _write_scans(export, grouping, stems), scans, cohort.names)
    export.finish()
    for text in doubts_of_scans(state, again, update_quality(state), scans):
        warn(text)
    regions = counted(len(cohort.names), "region")
    say(f"connectomes: {counted(len(scans), 'scan')} of {regions} in {out}.")
    return out / STACK
