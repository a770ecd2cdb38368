"""`check`: all that would go wrong with the scans, atlas and design.

It reads headers and tables, and the voxels of just a few scans, to foresee the minimum distance.
"""

import math
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.checks.distance import (
    automatic_distance,
    choose_distances,
    find_smoothing,
    nearest_distance,
)
from voxfc_cli.checks.quality import minutes_of
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import (
    FEWEST_REGIONS_FOR_MEAN_FC,
    STANDARD_DISTANCES,
    Layout,
    summarise,
)
from voxfc_cli.connectivity.voxels import fewest_voxels
from voxfc_cli.design.covariates import Covariates, stand_in_for_mean_fc
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.head_motion import motion_if_any
from voxfc_cli.design.matrix import build_design
from voxfc_cli.design.plan import count_dependent, design_plan, support_warnings
from voxfc_cli.design.subsets import known_beforehand, subset
from voxfc_cli.errors import VoxfcError, counted, gathered, some
from voxfc_cli.glm.methods import at_a_distance, drawing_on
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.inputs.atlases.choice import atlas_of, chosen_labels, parcels_on
from voxfc_cli.inputs.atlases.geometry import Geometry
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.atlases.surface_atlas import NoMesh, SurfaceAtlas
from voxfc_cli.inputs.conditions import portion_of
from voxfc_cli.inputs.events import find_conditions
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.nifti import pair_of
from voxfc_cli.inputs.images.sidecars import declared_smoothing
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.manifest import Manifest, Scan, manifest_faults, read_manifest_table
from voxfc_cli.inputs.scans import (
    ScanPlan,
    check_cohort,
    plan_scan,
    read_scan,
    spheres_outside_brain,
)
from voxfc_cli.inputs.sources import identical_files
from voxfc_cli.messages import progress
from voxfc_cli.results import describe_counts
from voxfc_cli.run.cohort import atlas_for
from voxfc_cli.run.groups import CannotFit, check_grids, group_scans, mixed_trs
from voxfc_cli.run.scans import copies_warning
from voxfc_cli.run.selection import with_possible_methods
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings
from voxfc_cli.stages.preflight import check_fit_sizes, check_pair_count, step_one_regions

# For the estimate of disk use
TYPICAL_SERIES = 14  # a fit keeps from 2 to about 20 series for each scan
SUMMARY_PAIR_BYTES = 12  # for one pair in one scan
PAIR_BYTES = SUMMARY_PAIR_BYTES + 40  # with the statistics from the fits

SAMPLED_SCANS = 5

Plans = dict[str, ScanPlan]  # by the scan's name
Lengths = dict[str, int]  # how many volumes each scan or condition will have, by its name


@dataclass
class Preflight:
    """What `check` found: errors that would stop a run, warnings, and facts about the inputs."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)

    @contextmanager
    def noting(self, prefix: str = "") -> Iterator[None]:
        """Note a `VoxfcError` and go on after the block, so that all errors are seen at once."""
        try:
            yield
        except VoxfcError as error:
            self.errors.append(f"{prefix}{error}")


def check(
    path: Path,
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    regress: RegressSettings | None,
    out: Path,
) -> Preflight:
    """Check everything that the settings allow, and return all that was found.

    Args:
        path: The manifest.
        extract: The settings of `extract`. With an empty `atlas`, the atlas is not checked.
        covariance: The settings of `estimate-cov`.
        regress: The settings of `regress`, or None to leave the design unchecked.
        out: Where the run will go, for the estimate of free space.
    """
    found = Preflight()
    manifest, settings = None, regress or RegressSettings(formula="1")
    with found.noting():
        manifest = _check_manifest(found, path, extract)
    has_series = bool(manifest and manifest.has_series)
    with found.noting():
        settings = with_possible_methods(settings, path, has_series, extract.summaries_only)
    if has_series:  # also where other methods were asked for, which is noted above
        settings = settings.model_copy(update={"method": ("roi-mean",)})
    regress, methods = regress and settings, settings.method
    atlas, placed, names, pairs = _check_atlas(found, manifest, extract, regress)
    if manifest:
        named = covariance.leave_out + settings.leave_out
        plans, lengths = _check_scans(found, manifest, extract, named, placed)
        with found.noting():
            groups = group_scans(manifest, covariance)
            if not has_series:
                _check_groups(found, groups, plans, methods)
        if atlas and names and plans and not has_series:
            size = _check_overlap(found, atlas, list(names), plans, lengths, extract)
            each_pair = SUMMARY_PAIR_BYTES if extract.summaries_only else PAIR_BYTES
            _check_disk(found, out, size + each_pair * pairs * len(plans))
            if drawing_on("fits", methods):
                with found.noting():
                    fitted = step_one_regions(settings, names)
                    check_fit_sizes(manifest, extract, covariance, atlas, fitted)
        with found.noting():
            _check_distance(found, atlas, names, plans, extract, settings)
    if manifest and regress:
        with found.noting():
            n_regions = len(names) or FEWEST_REGIONS_FOR_MEAN_FC
            contrasts = _check_design(
                found, manifest, regress, covariance.leave_out, n_regions, plans, lengths
            )
            if atlas and names:
                _count_pairs(regress, atlas, names, contrasts)
    if has_series:
        found.facts.append(
            f"Regions: {len(names):,}, as series. With no voxels there is only roi-mean, which "
            "cannot allow for local noise."
        )
    elif not extract.atlas:
        found.facts.append(
            "Give --atlas to check the overlap, the scans' smoothness and the disk use."
        )
    if not regress:
        found.facts.append("Give --formula to check the covariates and the design.")
    found.errors = list(dict.fromkeys(found.errors))
    found.warnings = list(dict.fromkeys(found.warnings))
    return found


def _check_atlas(
    found: Preflight,
    manifest: Manifest | None,
    extract: ExtractSettings,
    regress: RegressSettings | None,
) -> tuple[Atlas | None, Placed | None, dict[int, str], int]:
    """Check the atlas, and the pairs and networks that are chosen from it.

    Returns:
        As much as was read before any error: the atlas, its place, the chosen regions' names by
        their labels, and the number of pairs.
    """
    series = manifest if manifest and manifest.has_series and manifest.scans else None
    if not (extract.atlas or series):
        return None, None, {}, 0
    atlas, placed, names, pairs = None, None, {}, 0
    with found.noting():
        try:
            atlas = atlas_for(series, extract) if series else atlas_of(extract)
        except NoMesh as error:
            placed = error.placed  # the scans can still be checked against it
            raise
        placed = atlas.placed
        found.warnings += atlas.warnings
        names = {label: atlas.names[label] for label in chosen_labels(atlas, extract.roi)}
        pairs = len(names) * (len(names) - 1) // 2
        if regress:
            pairs = _count_pairs(regress, atlas, names, contrasts=1)
            networks = find_networks(regress.networks, names, atlas.label_columns)
            found.warnings += networks.notes
            if count := len(set(networks.of_region.values())):
                found.facts.append(
                    f"Networks: {count}, from {networks.source}, with "
                    f"{len(networks.of_region):,} of {counted(len(names), 'region')}."
                )
    return atlas, placed, names, pairs


def _count_pairs(
    settings: RegressSettings, atlas: Atlas, names: dict[int, str], contrasts: int
) -> int:
    """Return the number of pairs, or raise `VoxfcError` if `regress` would refuse them."""
    networks = partial(find_networks, settings.networks, names, atlas.label_columns)
    return check_pair_count(settings, names, contrasts, lambda: networks().of_region)


def _check_manifest(found: Preflight, path: Path, extract: ExtractSettings) -> Manifest:
    """Read the manifest, note its faults and its size, and split its scans by any conditions."""
    manifest, faults = manifest_faults(read_manifest_table(path))
    found.errors += faults
    found.warnings += manifest.lookalikes()
    scans = counted(len(manifest.scans), "scan")
    people = counted(len(manifest.sites), "participant")
    sites = counted(len(set(manifest.sites.values())), "site")
    found.facts.append(f"Manifest: {scans}, {people}, {sites}.")
    with found.noting():
        found.warnings += check_cohort(manifest, extract)
    if not extract.condition:
        return manifest
    conditions, warnings = find_conditions(manifest, extract.condition, {})
    found.warnings += warnings
    manifest = manifest.by_condition(conditions)
    found.facts.append(
        f"Conditions: {some(manifest.conditions)}. Each condition of a scan counts as one scan."
    )
    return manifest


def _check_scans(
    found: Preflight,
    manifest: Manifest,
    extract: ExtractSettings,
    leave_out: Collection[str],
    placed: Placed | None,
) -> tuple[Plans, Lengths]:
    """Check each scan that is not left out, and describe those that can be read."""
    plans, portions, left_out = {}, {}, []
    with found.noting():
        left_out = manifest.named(leave_out)
    scans = [scan for scan in manifest.scans if scan not in left_out]
    for scan in progress(scans, len(scans), "check"):
        with found.noting(f"{scan.name}: "):
            plan = plan_scan(scan, extract, placed)
            plan.image.require_whole()
            portions[scan.name] = portion_of(plan, scan.condition, extract)
            plans[scan.name] = plan
    found.warnings += gathered(
        (name, text) for name in plans for text in plans[name].warnings + portions[name].warnings
    )
    files = {s.whole.name: pair_of(plans[s.name].image.path)[1] for s in scans if s.name in plans}
    found.warnings += copies_warning(identical_files(files))
    lengths = {name: len(portion.volumes) for name, portion in portions.items()}
    if plans:
        trs = sorted({f"{p.tr:g} s ({p.tr_source})" if p.tr else "unknown" for p in plans.values()})
        found.facts.append(
            f"Scans: {len(plans):,} readable, keeping {min(lengths.values())} to "
            f"{max(lengths.values())} volumes. TR: {some(trs)}."
        )
    if count := sum(plan.confounds.lacks_global_signal for plan in plans.values()):
        found.facts.append(
            f"Global signal: to be computed from the voxels of {counted(count, 'scan')}."
        )
    return plans, lengths


def _check_groups(
    found: Preflight, groups: dict[str, list[Scan]], plans: Plans, methods: Collection[str]
) -> None:
    """Check that the readable scans of each Step 1 group share a TR and a grid."""
    for group, members in groups.items():
        if readable := {scan: plans[scan.name] for scan in members if scan.name in plans}:
            found.warnings += mixed_trs(group, (plan.tr for plan in readable.values()))
            try:
                check_grids(group, {scan: plan.image.grid for scan, plan in readable.items()})
            except CannotFit as error:
                if not (others := drawing_on("scans", methods)):
                    found.errors.append(str(error))
                elif drawing_on("fits", methods):
                    found.warnings.append(f"{error} As it is, only {some(others)} will run.")


def _check_overlap(
    found: Preflight,
    atlas: Atlas,
    labels: list[int],
    plans: Plans,
    lengths: Lengths,
    extract: ExtractSettings,
) -> int:
    """Lay the atlas on each of the scans' grids, and return the bytes their series will take."""
    if isinstance(atlas, SurfaceAtlas) and atlas.mesh_name:
        found.facts.append(
            f"Mesh: {atlas.mesh_name}, with edges of about {atlas.surface.spacing_mm:.1f} mm."
        )
    size = 0
    for grid in dict.fromkeys(plan.image.grid for plan in plans.values()):
        with found.noting():
            parcels, warnings = parcels_on(grid, atlas, labels)
            voxels, regions = len(parcels.voxels), counted(len(parcels.spans()), "region")
            volumes = sum(lengths[name] for name, plan in plans.items() if plan.image.grid == grid)
            size += volumes * 4 * len(labels)
            if not extract.summaries_only:
                size += volumes * (4 * voxels + 8 * TYPICAL_SERIES * len(labels))
            if not voxels and not len(atlas.parcels(grid).voxels):
                raise VoxfcError(
                    f"{atlas.path} does not overlap the grid of {grid}. Use one space for both."
                )
            first = next(plan for plan in plans.values() if plan.image.grid == grid)
            found.warnings += warnings + spheres_outside_brain(first, atlas, parcels, labels)
            found.facts.append(f"Grid: {grid}, with {voxels:,} voxels in {regions}.")
    return size


def _summarise_scans(
    plans: list[ScanPlan],
    atlas: Atlas,
    labels: list[int],
    pairs: Array,
    extract: ExtractSettings,
    distances: Sequence[float],
) -> ScanStatistics:
    """Summarise some scans as `extract` would, at those of the distances that they can afford."""
    layouts: dict[Space, Layout] = {}
    for grid in {plan.image.grid for plan in plans}:
        parcels = parcels_on(grid, atlas, labels)[0]
        mesh = atlas.mesh if isinstance(atlas, SurfaceAtlas) else None
        layout = Geometry(parcels.grid, parcels.voxels, parcels.labels, mesh).layout(labels)
        layouts[grid] = replace(layout, geodesics=None)  # which are slow to measure
    if distances and not all(layout.affords_standard_distances for layout in layouts.values()):
        distances = distances[:1]
    statistics = ScanStatistics.empty(pairs, range(len(plans)), distances)
    for place, plan in enumerate(plans):
        layout, parcels = layouts[plan.image.grid], parcels_on(plan.image.grid, atlas, labels)[0]
        done, regions, _ = read_scan(plan, parcels, extract)
        summary = summarise(regions, len(done.kept), layout, distances)
        least = [fewest_voxels(size, extract.min_coverage) for size in layout.sizes]
        statistics.enter(place, summary, layout.labels[summary.n_voxels >= least].tolist())
    return statistics


def _check_distance(
    found: Preflight,
    atlas: Atlas | None,
    names: dict[int, str],
    plans: Plans,
    extract: ExtractSettings,
    settings: RegressSettings,
) -> None:
    """Say which minimum distance `regress` will use, judging by a few evenly spaced scans."""
    asked = {method: settings.distance_of(method) for method in at_a_distance(settings.methods)}
    if "auto" not in asked.values():
        found.facts += [f"Distance: {mm:g} mm for {method}." for method, mm in asked.items()]
        return
    widths = {name: declared_smoothing(plan.image.path) for name, plan in plans.items()}
    declared = {name: width for name, width in widths.items() if width is not None}
    if atlas and len(names) > 1 and plans:
        sample = list(plans.values())[:: math.ceil(len(plans) / SAMPLED_SCANS)]
        pairs = np.column_stack([labels := step_one_regions(settings, names), labels])
        summarised = partial(_summarise_scans, sample, atlas, list(names), pairs, extract)
        scans = summarised(())
        # Far pairs are slow to find, and matter only if there is a distance to step down from.
        if nearest_distance(find_smoothing(scans, declared)[0]) > STANDARD_DISTANCES[0]:
            scans = summarised(STANDARD_DISTANCES)
        basis = f"That is judged from {len(sample)} of {counted(len(plans), 'scan')}."
        if not any(declared.values()) and len(set(map(nearest_distance, scans.smoothness_mm))) > 1:
            basis += " They differ in smoothness, so all together may give another distance."
        if isinstance(atlas, SurfaceAtlas) and scans.far_pairs:
            basis += " The regions' sizes are judged by straight lines, which are shorter."
    elif declared:
        scans = ScanStatistics.empty(np.empty((0, 2), dtype=int), [], STANDARD_DISTANCES)
        basis = "It will be shorter if the regions are too small for that."
    else:
        return
    found.facts.append(f"{choose_distances(settings, scans, declared).notes[0]} {basis}")
    if scans.far_pairs:
        _, why = automatic_distance(scans, find_smoothing(scans, declared)[0])
        if why:
            found.warnings.append(why)


def _check_disk(found: Preflight, out: Path, size: int) -> None:
    """Compare the run's size in bytes with the space that is free where it will go."""
    existing = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    needed, available = _bytes(size), _bytes(free)
    found.facts.append(f"Disk: the run will take about {needed}; {available} is free at {out}.")
    if size > free:
        found.warnings.append(f"The run may not fit in {out}. Make room, or use --window or --roi.")


def _bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _check_design(
    found: Preflight,
    manifest: Manifest,
    settings: RegressSettings,
    leave_out: Collection[str],
    n_regions: int,
    plans: Plans,
    lengths: Lengths,
) -> int:
    """Check the design, and return its number of contrasts, or 1 if a covariate is faulty."""
    covariates = Covariates.read(
        manifest, settings.covariates, leave_out, settings.repeated, settings.leave_out
    )
    minutes = {name: minutes_of(lengths[name], plan.tr) for name, plan in plans.items()}
    covariates.minutes = lambda scan: minutes.get(scan.name, math.inf)
    covariates.mean_fc = stand_in_for_mean_fc(n_regions)
    covariates = subset(covariates, known_beforehand(covariates, settings.where))
    formula = parse_formula(settings.formula)
    before = len(found.errors)
    for name in formula.variables:
        with found.noting():
            covariates.variable(name, formula)
    if len(found.errors) > before:
        found.warnings += covariates.warnings
        return 1
    design = build_design(settings, covariates)
    rank = np.linalg.matrix_rank(design.matrix / np.linalg.norm(design.matrix, axis=0))
    plan = design_plan(design)
    counts = describe_counts(design.n_participants, count_dependent(design, plan))
    found.facts.append(f"Design: {counts}, rank {rank} of {design.matrix.shape[1]}.")
    found.facts += design.describe_groups() + design.notes
    found.warnings += gathered(
        (person, f"will be left out, {why}") for person, why in design.left_out.items()
    )
    with found.noting():
        motion, doubts = motion_if_any(settings, covariates)
        found.warnings += doubts
        if motion:
            source = " from the confounds" if motion.is_from_confounds else ""
            rows = f"{len(motion.values):,} of {counted(len(design.observations), 'row')}"
            found.facts.append(f"Motion: {motion.column}{source}, for {rows}.")
    found.warnings += design.warnings + support_warnings(design, plan)
    return len(design.contrasts)
