"""Everything that would go wrong with the scans, the atlas and the design, gathered at once.

`check`: what would go wrong, from headers and tables alone.
"""

import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.head_motion import motion_if_any
from voxfc_cli.design.matrix import build_design
from voxfc_cli.design.plan import count_dependent, design_plan, support_warnings
from voxfc_cli.errors import VoxfcError, counted, gathered, some
from voxfc_cli.glm.methods import drawing_on
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.choice import chosen_labels, parcels_on, read_atlas
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.atlases.surface_atlas import NoMesh, SurfaceAtlas
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.nifti import pair_of
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.manifest import Manifest, manifest_faults, read_manifest_table
from voxfc_cli.inputs.scans import ScanPlan, cohort_warnings, plan_scan
from voxfc_cli.inputs.sources import identical_files
from voxfc_cli.messages import progress
from voxfc_cli.results import describe_counts
from voxfc_cli.run.groups import CannotFit, check_grids, group_scans, mixed_trs
from voxfc_cli.run.scans import copies_warning
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings
from voxfc_cli.stages.preflight import check_fit_sizes, check_pair_count, step_one_regions

# A fit keeps from 2 to about 20 series per scan; this is for the estimate of disk use.
TYPICAL_SERIES = 14


@dataclass
class Preflight:
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)

    @contextmanager
    def noting(self, prefix: str = "") -> Iterator[None]:
        """Note an error and go on, so that all of them are seen at once."""
        try:
            yield
        except VoxfcError as error:
            self.errors.append(f"{prefix}{error}")


def check_scans(
    found: Preflight,
    manifest: Manifest,
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    atlas: Placed | None,
    methods: tuple[str, ...],
) -> dict[str, ScanPlan]:
    plans, left_out = {}, []
    with found.noting():
        left_out = manifest.named(covariance.leave_out)
    with found.noting():
        found.warnings += cohort_warnings(manifest, extract)
    scans = [scan for scan in manifest.scans if scan not in left_out]
    for scan in progress(scans, len(scans), "check"):
        with found.noting(f"{scan.name}: "):
            plan = plan_scan(scan, extract, atlas)
            plan.image.require_whole()
            plans[scan.name] = plan
    found.warnings += gathered(
        (name, text) for name, plan in plans.items() for text in plan.warnings
    )
    files = {name: pair_of(plan.image.path)[1] for name, plan in plans.items()}
    found.warnings += copies_warning(identical_files(files))
    with found.noting():
        for group, members in group_scans(manifest, covariance).items():
            if readable := {s: plans[s.name] for s in members if s.name in plans}:
                found.warnings += mixed_trs(group, (plan.tr for plan in readable.values()))
                try:
                    check_grids(group, {scan: plan.image.grid for scan, plan in readable.items()})
                except CannotFit as error:
                    if not (others := drawing_on("scans", methods)):
                        found.errors.append(str(error))
                    elif drawing_on("fits", methods):
                        found.warnings.append(f"{error} As it is, only {some(others)} will run.")
    if plans:
        lengths = [len(plan.kept) for plan in plans.values()]
        trs = sorted({f"{p.tr:g} s ({p.tr_source})" if p.tr else "unknown" for p in plans.values()})
        found.facts.append(
            f"Scans: {len(plans):,} readable, keeping {min(lengths)} to {max(lengths)} "
            f"volumes. TR: {some(trs)}."
        )
    return plans


def check_atlas(
    found: Preflight,
    atlas: Atlas,
    labels: list[int],
    plans: dict[str, ScanPlan],
    pairs: int,
    out: Path,
) -> None:
    parcels: dict[Space, Parcels] = {}
    if isinstance(atlas, SurfaceAtlas) and atlas.mesh_name:
        found.facts.append(
            f"Mesh: {atlas.mesh_name}, with edges of about {atlas.surface.spacing_mm:.1f} mm."
        )
    for grid in dict.fromkeys(plan.image.grid for plan in plans.values()):
        with found.noting():
            parcels[grid], warnings = parcels_on(grid, atlas, labels)
            if not len(parcels[grid].voxels) and not len(atlas.parcels(grid).voxels):
                raise VoxfcError(
                    f"{atlas.path} does not overlap the grid of {grid}. Use one space for both."
                )
            found.warnings += warnings
            found.facts.append(
                f"Grid: {grid}, with {len(parcels[grid].voxels):,} voxels in "
                f"{counted(len(parcels[grid].spans()), 'region')}."
            )
    size = 88 * pairs * len(plans) + sum(
        len(plan.kept)
        * (4 * len(parcels[plan.image.grid].voxels) + 8 * TYPICAL_SERIES * len(labels))
        for plan in plans.values()
        if plan.image.grid in parcels
    )
    free = shutil.disk_usage(
        next(p for p in (out.absolute(), *out.absolute().parents) if p.exists())
    ).free
    found.facts.append(
        f"Disk: the run will take about {_bytes(size)}; {_bytes(free)} is free at {out}."
    )
    if size > free:
        found.warnings.append(f"The run may not fit in {out}. Make room, or use --window or --roi.")


def _bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def check_design(
    found: Preflight, manifest: Manifest, settings: RegressSettings, leave_out: Collection[str]
) -> int:
    """Returns how many questions the design has, or 1 if it cannot be made."""
    covariates = Covariates.read(manifest, settings.covariates, leave_out, settings.repeated)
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
            found.facts.append(
                f"Motion: {motion.column}{' from the confounds' * motion.is_from_confounds}, for "
                f"{len(motion.values):,} of {counted(len(design.observations), 'row')}."
            )
    found.warnings += design.warnings + support_warnings(design, plan)
    return len(design.contrasts)


def check(
    path: Path,
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    regress: RegressSettings | None,
    out: Path,
) -> Preflight:
    """With an empty `atlas` or no `regress`, those checks are skipped, and the findings say so."""
    found, atlas, labels, pairs = Preflight(), None, [], 0
    methods = regress.method if regress else RegressSettings.model_fields["method"].default
    placed = None
    if extract.atlas:
        with found.noting():
            try:
                atlas = read_atlas(extract.atlas, extract.labels, extract.surface)
            except NoMesh as error:
                placed = error.placed
                raise
            placed = atlas.placed
            found.warnings += atlas.warnings
            labels = chosen_labels(atlas, extract.roi)
            pairs, names = len(labels) * (len(labels) - 1) // 2, {k: atlas.names[k] for k in labels}
            if regress:
                pairs = check_pair_count(regress, names, contrasts=1)
                networks = find_networks(regress.networks, names, atlas.label_columns)
                found.warnings += networks.notes
                if count := len(set(networks.of_region.values())):
                    found.facts.append(
                        f"Networks: {count}, from {networks.source}, with "
                        f"{len(networks.of_region):,} of {counted(len(names), 'region')}."
                    )
    with found.noting():
        manifest, faults = manifest_faults(read_manifest_table(path))
        found.errors += faults
        found.warnings += manifest.lookalikes()
        sizes = (
            (len(manifest.scans), "scan"),
            (len(manifest.sites), "participant"),
            (len(set(manifest.sites.values())), "site"),
        )
        found.facts.append(f"Manifest: {', '.join(counted(*size) for size in sizes)}.")
        plans = check_scans(found, manifest, extract, covariance, placed, methods)
        if atlas and labels and plans:
            check_atlas(found, atlas, labels, plans, pairs, out)
            if drawing_on("fits", methods):
                with found.noting():
                    fitted = step_one_regions(regress, names) if regress else labels
                    check_fit_sizes(manifest, extract, covariance, atlas, fitted)
        if regress:
            contrasts = check_design(found, manifest, regress, covariance.leave_out)
            if labels:
                check_pair_count(regress, names, contrasts)
    found.facts += ["Give --atlas to check the overlap and estimate disk use."] * (
        not extract.atlas
    )
    found.facts += ["Give --formula to check the covariates and the design."] * (not regress)
    found.errors, found.warnings = (
        list(dict.fromkeys(texts)) for texts in (found.errors, found.warnings)
    )
    return found
