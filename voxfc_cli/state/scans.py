"""Whether an extracted scan still answers to its files, the atlas and the settings."""

import os
from collections.abc import Iterable
from pathlib import Path

from voxfc_cli.errors import some
from voxfc_cli.inputs.scan_plans import input_files, named_files
from voxfc_cli.inputs.sources import fails_own_checksum, has_changed, repeats
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.state.checked import Checked, judge
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.earlier_scans import outdated_scan
from voxfc_cli.store.artifacts import intact_json
from voxfc_cli.store.scans import Failure, ScanHeader


def out_of_reach(cohort: Cohort, scan: Scan) -> list[Path]:
    return [path for path in named_files(scan, cohort.settings).values() if not path.exists()]


def lost_paths(cohort: Cohort, scan: Scan) -> list[Path]:
    """New paths that lead nowhere. A link whose content was dropped is somewhere."""
    new = cohort.new_paths and cohort.new_paths.intersection(out_of_reach(cohort, scan))
    return sorted(path for path in new if not os.path.lexists(path))


def _why_stale(cohort: Cohort, scan: Scan, header: ScanHeader, verify: bool) -> str:
    if header.fingerprint != cohort.scan_fingerprint:
        return "made with another atlas, other regions or other settings"
    if header.scan != scan.name:
        return f"its file in the run holds {header.scan}"
    for path in lost_paths(cohort, scan):
        return f"the manifest now names {path}, which does not exist"
    files, sources = input_files(scan, cohort.settings), header.sources
    named, is_early = named_files(scan, cohort.settings), header.revision is None
    if not scan.bold.exists():  # the run has moved away from its scans, and their sidecars
        files = named
        sources = {role: s for role, s in sources.items() if role in {*named, "mask"}}
    elif is_early:
        files = {role: p for role, p in files.items() if role in {*sources, *named, "sidecar"}}
    if scan.tr != header.manifest_tr:
        return "its TR in the manifest changed"
    if scan.denoised_by != (header.denoising.by if header.denoising else ""):
        return "its 'denoised_by' in the manifest changed"
    for role in sorted(files.keys() - sources.keys()):
        return f"it was extracted without {files[role]}"
    for role in sorted(sources.keys() - files.keys()):
        return f"it was extracted with {sources[role].file}, which is gone or no longer named"
    for role, path in files.items():
        if has_changed(path, sources[role], not verify and path not in cohort.new_paths):
            return f"{path} {'changed' if path.exists() else 'does not exist'}"
        if verify and fails_own_checksum(path):
            return f"{path} is damaged, and has to be copied again"
    if not is_early:
        return ""
    atlas = cohort.atlas_files.get("atlas") or Path(cohort.record.sources["atlas"].file)
    return outdated_scan(scan, header, cohort.settings, atlas)


def check_scan(cohort: Cohort, scan: Scan, verify: bool) -> Checked[ScanHeader]:
    """`verify` reads every byte of the scan's files too, whatever their size and time."""
    found = judge(
        cohort.run.scan_file(scan.name),
        ScanHeader,
        lambda header: _why_stale(cohort, scan, header, verify),
        verify,
        "not extracted yet",
    )
    if found.state in ("missing", "stale"):
        failure = intact_json(cohort.run.failure_file(scan.name), Failure)
        if failure and failure.fingerprint == cohort.scan_fingerprint:
            return Checked("failed", failure.reason)
    return found


def copies_warning(sets: Iterable[list[str]]) -> list[str]:
    listed = [" = ".join(names) for names in sets]
    text = (
        f"Some scans are identical ({some(listed, 20)}). Copies count as independent data, so "
        "p-values come out too small. Correct the manifest, or name the copies with --leave-out."
    )
    return [text] * bool(listed)


def identical_scans(headers: Iterable[ScanHeader]) -> list[list[str]]:
    """The sets of scans that came from the same bytes, or that gave the same series."""
    by_name = {header.scan: header for header in headers}
    files = {
        name: tuple(s.digest for role, s in header.sources.items() if role.startswith("bold"))
        for name, header in by_name.items()
    }
    series = {name: tuple(h.regions.items()) for name, h in by_name.items() if h.regions}
    joined: dict[str, set[str]] = {}
    for names in repeats(files) + repeats(series):
        together = set(names).union(*(joined.get(name, ()) for name in names))
        joined |= dict.fromkeys(together, together)
    return [list(names) for names in sorted({tuple(sorted(found)) for found in joined.values()})]
