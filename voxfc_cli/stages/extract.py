"""`extract`: parcellate each scan into a parquet file of standardised voxel series."""

from dataclasses import asdict
from pathlib import Path

from voxfc_cli.cluster.shards import take_shard
from voxfc_cli.errors import VoxfcError, WorkFailed, counted, some
from voxfc_cli.files import fingerprint, relative_path, sweep
from voxfc_cli.inputs.atlas import Atlas, Parcels, read_atlas
from voxfc_cli.inputs.grids import Grid
from voxfc_cli.inputs.images import open_image
from voxfc_cli.inputs.label_images import companions
from voxfc_cli.inputs.labels import find_region
from voxfc_cli.inputs.manifest import Scan, read_manifest
from voxfc_cli.inputs.scans import (
    cohort_warnings,
    has_data_elsewhere,
    input_files,
    plan_scan,
    read_scan,
    standardised_regions,
)
from voxfc_cli.inputs.schaefer import SCHAEFER
from voxfc_cli.inputs.sources import describe
from voxfc_cli.inputs.spaces import Placed
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import ExtractSettings, ExtractShare
from voxfc_cli.stages.cohort import (
    Cohort,
    choose_scans,
    gathered,
    refuse_other_settings,
    scan_settings,
)
from voxfc_cli.stages.outcome import Outcome
from voxfc_cli.stages.outdated import SCAN_REVISION
from voxfc_cli.store.artifacts import Header, intact_header, write_json
from voxfc_cli.store.run import RunFolder, unless_damaged
from voxfc_cli.store.scans import write_parcels, write_scan

MAX_REGIONS = 2000
MAX_REGION_VOXELS = 6000
POOR_OVERLAP = 0.5


def chosen_labels(atlas: Atlas, settings: ExtractSettings) -> list[int]:
    labels = sorted({find_region(text, atlas.names) for text in settings.roi} or atlas.names)
    if len(labels) > MAX_REGIONS:
        raise VoxfcError(
            f"{atlas.path} has {len(labels):,} regions, and the limit is {MAX_REGIONS:,}. Check "
            "that it is a label image and that its table lists no more, or choose some with --roi."
        )
    return labels


def parcels_on(grid: Grid, atlas: Atlas, labels: list[int]) -> tuple[Parcels, list[str]]:
    """The chosen regions on a grid, and warnings about those that fit badly."""
    parcels = atlas.parcels(grid).only(labels)
    sizes = {label: span.stop - span.start for label, span in parcels.spans().items()}
    if large := [f"{label} ({n:,})" for label, n in sizes.items() if n > MAX_REGION_VOXELS]:
        raise VoxfcError(
            f"On the grid of {grid}, regions of {atlas.path} exceed the limit of "
            f"{MAX_REGION_VOXELS:,} voxels: {some(large)}. Use a finer atlas, "
            "coarser scans or --roi."
        )
    warnings = []
    if empty := [f"{k} ({atlas.names[k]})" for k in labels if k not in sizes]:
        warnings.append(
            f"{counted(len(empty), 'region')} empty on the grid of {grid}: {some(empty, 5)}."
        )
    if cut := [k for k, share in parcels.beyond_view.items() if share > 1 - POOR_OVERLAP]:
        warnings.append(
            f"The atlas barely overlaps the field of view ({grid}) in "
            f"{counted(len(cut), 'region')}: "
            f"{some(cut)}. Only their voxels in view are used; "
            "check that scans and atlas share a space."
        )
    elif clipped := [k for k in parcels.beyond_view if k in sizes]:
        warnings.append(
            f"Part of {counted(len(clipped), 'region')} lies outside the field of view ({grid}): "
            f"{some(clipped)}. Only their voxels in view are used."
        )
    return parcels, warnings


def describe_run(manifest_path: Path, out: Path, settings: ExtractSettings) -> tuple[Cohort, Atlas]:
    """The run that these inputs and settings would make. Nothing is written."""
    manifest, run = read_manifest(manifest_path), RunFolder(out)
    atlas = read_atlas(settings.atlas, settings.labels)
    if out.exists() and not out.is_dir():
        raise VoxfcError(f"{out} is a file. Name a folder for --out.")
    fetched = settings.atlas.casefold() == SCHAEFER
    stored, sources = settings.model_dump(mode="json"), {}
    for key, path, is_own in (
        ("atlas", atlas.path, not fetched),
        ("labels", atlas.table, settings.labels),
    ):
        if path:
            sources[key] = describe(path)
            if is_own:
                stored[key] = sources[key]["path"] = relative_path(path, run.path)
    for key, path in companions(atlas.path).items():
        sources[key] = describe(path) | {"path": relative_path(path, run.path)}
    table, centres = manifest.table, atlas.centres()
    regions = [
        {"label": label, "name": atlas.names[label], "centre_mm": centres.get(label)}
        for label in chosen_labels(atlas, settings)
    ]
    record = {
        "settings": stored,
        "fingerprint": fingerprint(
            table.columns, [source["digest"] for source in sources.values()]
        ),
        "sources": sources,
        "warnings": atlas.warnings + manifest.lookalikes() + cohort_warnings(manifest, settings),
        "regions": regions,
        "manifest": asdict(table) | {"path": relative_path(table.path, run.path)},
    }
    return Cohort(run, record, manifest), atlas


def _protect(run: RunFolder, old: Header, new: Header) -> None:
    """An edited atlas and added regions are new input. Anything else is another analysis."""
    sides = [
        scan_settings(s) | {"min_coverage": s.min_coverage}
        for s in (ExtractSettings(**r["settings"]) for r in (old, new))
    ]
    atlases = [record["sources"]["atlas"] for record in (old, new)]
    if atlases[0]["digest"] != atlases[1]["digest"] and atlases[0].get("path") != atlases[1].get(
        "path"
    ):
        for side, record in zip(sides, (old, new), strict=True):
            side["atlas"] = record["settings"]["atlas"]
    labels = [{region["label"] for region in record["regions"]} for record in (old, new)]
    if new["settings"]["roi"] and labels[0] - labels[1]:
        for side, found in zip(sides, labels, strict=True):
            side["roi"] = sorted(found)
    refuse_other_settings(sides, f"{run.path} was extracted", "choose another --out")


def record_run(cohort: Cohort, overwrite: bool) -> None:
    """Record the settings, unless that would cost finished work. The first task to start wins."""
    run, record = cohort.run, cohort.record
    is_new = not run.record_file.exists()
    if is_new:
        write_json(run.record_file, record, keep_existing=True)
    old = unless_damaged(run.record_file)
    if not overwrite:
        finished = next(filter(None, map(intact_header, run.scan_files())), None)
        if old and (finished or is_new):
            _protect(run, old, record)
        if finished and (is_new or not old):  # the record was lost, but the scans remember
            refuse_other_settings(
                [finished["settings"], scan_settings(cohort.settings)],
                f"{run.path} was extracted",
                "choose another --out",
            )
    if not old or any(old[key] != value for key, value in record.items()):
        write_json(run.record_file, record)
    if old:
        dropped = set(old["manifest"]["columns"]["participant_id"]) - set(cohort.manifest.sites)
        if dropped:
            warn(f"{some(sorted(dropped))} left the manifest, and will no longer be analysed.")


def _extract_scan(
    run: RunFolder,
    scan: Scan,
    atlas: Placed,
    parcels: Parcels | None,
    settings: ExtractSettings,
    shared: Header,
) -> Header:
    """Write one scan, and return its header; or record why not, and return that."""
    try:
        sources = {role: describe(path) for role, path in input_files(scan, settings).items()}
        plan = plan_scan(scan, settings, atlas)
        if parcels is None or not parcels.grid.matches(plan.image.grid):
            raise VoxfcError(f"{scan.bold} changed while it was being read. Run extract again.")
        values, valid = read_scan(plan, parcels, settings)
        if not valid.any() and not has_data_elsewhere(plan, parcels):
            raise VoxfcError(
                f"{scan.bold} has no usable voxel in the atlas's regions: the two do not overlap, "
                "or all are constant, NaN or masked. Check that scan and atlas share a space."
            )
    except VoxfcError as error:
        failure = shared | {"scan": scan.name, "reason": str(error)}
        write_json(run.failure_file(scan.name), failure)
        return failure
    poor = ["under half of the atlas's voxels hold data. Check the overlap if that is unexpected"]
    if not valid.any():
        poor = ["none of the --roi regions holds data, so the scan is left out of each"]
    header = shared | {
        "scan": scan.name,
        "revision": SCAN_REVISION,
        "sources": sources,
        "grid": asdict(parcels.grid),
        "parcels": _parcels_key(shared["fingerprint"], parcels.grid),
        "volumes": plan.kept.tolist(),
        "n_censored": plan.n_censored,
        "confounds": plan.confounds.names,
        "n_dropped_voxels": int((~valid).sum()),
        "manifest_tr": scan.tr,
        "tr": plan.tr,
        "tr_source": plan.tr_source,
        "warnings": plan.warnings + poor * int(valid.sum() < POOR_OVERLAP * max(len(valid), 1)),
        "atlas_voxels": {str(k): span.stop - span.start for k, span in parcels.spans().items()},
    }
    sign = 1.0 if plan.image.scaling[0] > 0 else -1.0
    regions = standardised_regions(values, valid, parcels, settings.centering, sign)
    write_scan(run.scan_file(scan.name), regions, valid, header)
    run.failure_file(scan.name).unlink(missing_ok=True)
    return header


def _parcels_key(scan_fingerprint: str, grid: Grid) -> str:
    return fingerprint(scan_fingerprint, grid.key)


def _grid_of(scan: Scan) -> Grid | None:
    try:
        return open_image(scan.bold).grid
    except VoxfcError:  # met again, and recorded, when the scan is extracted
        return None


def extract(manifest: Path, out: Path, settings: ExtractSettings, share: ExtractShare) -> Outcome:
    """Extract the selected scans that are missing or stale. Raises WorkFailed if some fail."""
    cohort, atlas = describe_run(manifest, out, settings)
    scans = choose_scans(cohort.manifest, share.participant, share.site)
    scans = take_shard(scans, [1] * len(scans), share.shard)
    record_run(cohort, share.overwrite)
    run = cohort.run
    sweep(run.path)
    for text in cohort.record["warnings"]:
        warn(text)
    checked = [cohort.check(scan, share.verify) for scan in scans]
    grids = {
        scan: _grid_of(scan)
        for scan, found in zip(scans, checked, strict=True)
        if found.state != "done"
    }
    known = {Grid.from_record(found.header["grid"]) for found in checked if found.header}
    shared = {
        "settings": scan_settings(settings),
        "fingerprint": cohort.scan_fingerprint,
        "atlas_space": atlas.placed.space,
    }
    parcels: dict[Grid | None, Parcels] = {}
    for grid in sorted(filter(None, {*grids.values(), *known}), key=str):
        path = run.parcels_file(_parcels_key(cohort.scan_fingerprint, grid))
        is_stored = intact_header(path, verify=True)
        if grid in grids.values() or not is_stored:
            parcels[grid], warnings = parcels_on(grid, atlas, list(cohort.names))
            for text in warnings:
                warn(text)
            if not is_stored:
                header = shared | {"grid": asdict(grid), "warnings": warnings}
                write_parcels(path, parcels[grid].voxels, parcels[grid].labels, header)

    tasks = [
        (run, scan, atlas.placed, parcels.get(grid), settings, shared)
        for scan, grid in grids.items()
    ]
    results = list(run_tasks(_extract_scan, tasks, share.jobs, "extract"))
    done = [header for header in results if "reason" not in header]
    for text in gathered((header["scan"], text) for header in done for text in header["warnings"]):
        warn(text)
    for key, what in (
        ("n_dropped_voxels", "voxels dropped as constant, NaN or masked"),
        ("n_censored", "volumes censored"),
    ):
        if any(counts := [header[key] for header in done]):
            say(f"extract: {min(counts):,} to {max(counts):,} {what} per scan.")
    outcome = Outcome(len(done), len(scans) - len(tasks))
    say(
        f"extract: {counted(outcome.done, 'scan')} extracted, {outcome.skipped:,} up to date, "
        f"in {out}."
    )
    if failures := [
        f"  {found['scan']}: {found['reason']}" for found in results if "reason" in found
    ]:
        raise WorkFailed(
            "\n".join([f"{counted(len(failures), 'scan')} failed:", *failures])
            + "\nMend them and run the same command again, or give estimate-cov --leave-out ID."
        )
    return outcome
