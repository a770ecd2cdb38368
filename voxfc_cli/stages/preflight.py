"""The preflight: finding what the later stages would refuse, from headers and tables alone."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress

from voxfc_cli.design.covariates import stand_in_for_mean_fc
from voxfc_cli.design.edges import NetworksOfRegions
from voxfc_cli.design.head_motion import find_motion
from voxfc_cli.design.subsets import known_beforehand, subset
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.glm.methods import drawing_on
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.inputs.atlases.choice import MAX_REGION_VOXELS
from voxfc_cli.inputs.conditions import portion_of
from voxfc_cli.inputs.config import Config
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.scans import MAX_VOLUMES, plan_scan
from voxfc_cli.messages import warn
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.earlier import earlier_for
from voxfc_cli.run.groups import CannotFit, group_scans
from voxfc_cli.run.provenance import networks_of
from voxfc_cli.run.selection import choose_edges, needing_fits, possible_in, regions_of
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings

MAX_FIT_VALUES = 1_000_000_000  # voxels times volumes, over all the scans of one fit


def check_regress(config: Config, cohort: Cohort) -> int:
    """Return the pairs times the rows of a config's analysis, which its work goes by.

    Raises:
        VoxfcError: If `regress` would refuse the design, motion, networks or pairs.
    """
    from voxfc_cli.design.matrix import build_design

    settings = possible_in(cohort, config.regress)
    everyone = settings.model_copy(update={"where": ()})
    covariates = RunState(cohort, config.estimate_cov).covariates(everyone)
    covariates.mean_fc = stand_in_for_mean_fc(len(cohort.names))
    covariates = subset(covariates, known_beforehand(covariates, settings.where))
    design = build_design(settings, covariates)
    if settings.motion:
        find_motion(settings, covariates)
    networks = networks_of(cohort, settings).of_region
    n_pairs = check_pair_count(settings, cohort.names, len(design.contrasts), lambda: networks)
    earlier_for(settings, design)
    return n_pairs * len(design.observations)


def check_pair_count(
    settings: RegressSettings,
    names: dict[int, str],
    contrasts: int,
    networks: NetworksOfRegions,
) -> int:
    """Return the number of pairs, or raise `VoxfcError` if `regress` would refuse them.

    Args:
        settings: The choice of pairs and methods.
        names: The regions' names by their labels.
        contrasts: The number of contrasts in the design.
        networks: Gives each region's network.
    """
    edges = choose_edges(settings, names, networks)
    edges.require_few_enough(settings.method, contrasts)
    edges.saved(settings.save_y)
    return len(edges.pairs)


def check_step_one(config: Config, cohort: Cohort, atlas: Atlas) -> None:
    """Check the sizes of a config's fits. One that is too large stops only methods that need it."""
    try:
        if wants_step_one(cohort, config.regress.method):
            labels = step_one_regions(config.regress, cohort.names)
            check_fit_sizes(cohort.manifest, config.extract, config.estimate_cov, atlas, labels)
    except CannotFit as error:
        go_on_without_fits(error, config.regress.method)


def check_fit_sizes(
    manifest: Manifest,
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    atlas: Atlas,
    labels: list[int],
) -> None:
    """Check that Step 1 could fit the regions with these labels in every group.

    Raises:
        CannotFit: If a fit would be too large.
        VoxfcError: If the scans cannot be grouped as asked, or --signal does not suit the groups.
    """
    require_own_fits_to_shrink(covariance.signal, covariance.own_fits)
    values: Counter[str] = Counter()
    for group, scans in group_scans(manifest, covariance).items():
        if not _could_be_large(scans, extract):
            continue
        volumes: Counter[Space] = Counter()
        for scan in scans:
            with suppress(VoxfcError):
                plan = plan_scan(scan, extract, None)
                portion = portion_of(plan, scan.condition, extract)
                volumes[plan.image.on(atlas.placed).grid] += len(portion.volumes)
        for grid, count in volumes.items():
            for label, span in atlas.parcels(grid).only(labels).spans().items():
                values[f"{group}:{label}"] += count * (span.stop - span.start)
    require_small_fits(values)


def _could_be_large(scans: list[Scan], extract: ExtractSettings) -> bool:
    """Return whether the largest region allowed could be too large to fit in these scans.

    The cheapest bound comes first, so that most cohorts need no file opened, or only its header.
    """
    most, volumes = MAX_FIT_VALUES / MAX_REGION_VOXELS, 0
    if len(scans) * (extract.window or MAX_VOLUMES) <= most:
        return False
    for scan in scans:
        with suppress(VoxfcError):  # met again, and recorded, when the scan is extracted
            volumes += open_image(scan.bold).volumes
    return volumes > most


def require_small_fits(values: Mapping[str, int]) -> None:
    """Raise `CannotFit` if a fit is too large. `values` has each fit's voxels × volumes by name."""
    if large := [name for name, count in values.items() if count > MAX_FIT_VALUES]:
        raise CannotFit(
            f"The fit {some(large, 3)} would hold over {MAX_FIT_VALUES:,} values. Use smaller "
            "groups (--group-by), or extract with --window."
        )


def require_own_fits_to_shrink(signal: str, own_fits: bool) -> None:
    """Raise `VoxfcError` if λ² is to be shrunk but participants are not fitted one by one."""
    if signal == "shrunk" and not own_fits:
        raise VoxfcError(
            "--signal shrunk works on participants' own fits. Add --group-by participant."
        )


def wants_step_one(cohort: Cohort, methods: Collection[str]) -> bool:
    """Return whether a config with these methods runs `estimate-cov`.

    It does if the run keeps voxels and a method needs the fits. A config of `roi-mean` alone gets
    Step 1's tables too.
    """
    return cohort.keeps_voxels and (bool(needing_fits(methods)) or set(methods) == {"roi-mean"})


def step_one_regions(settings: RegressSettings, names: dict[int, str]) -> list[int]:
    """Return the labels of the regions that a config fits, which are those of its pairs.

    A faulty pair is for `regress` to refuse and stops no fit, so all regions are then returned.
    """
    with suppress(VoxfcError):
        return regions_of(settings, names)
    return list(names)


def go_on_without_fits(error: VoxfcError, methods: Collection[str]) -> None:
    """Give an error of Step 1 as a warning if some method needs no fits, and else raise it."""
    if not (others := drawing_on("scans", methods)):
        raise error
    warn(f"{error} Meanwhile {some(others)} can go on.")
