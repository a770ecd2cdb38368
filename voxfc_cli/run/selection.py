"""The pairs and methods of one analysis, and the fits that there are for them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.design.edges import Edges, NetworksOfRegions
from voxfc_cli.errors import VoxfcError, counted, listed, some, suggestion
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.run.artifacts import Checked
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.earlier import read_earlier
from voxfc_cli.run.fits import FitHeader, Fits
from voxfc_cli.run.groups import CannotFit, FitKey, Grouping
from voxfc_cli.run.scans import ScanHeader
from voxfc_cli.settings import DEFAULT_METHODS, RegressSettings, names_networks


def needing_fits(methods: Collection[str]) -> list[str]:
    """Return those of these methods that need Step 1.

    The registry of methods is loaded late, since `extract` has no use for it.
    """
    from voxfc_cli.glm.methods import drawing_on

    return drawing_on("fits", methods)


def with_possible_methods(
    settings: RegressSettings, source: Path, has_series: bool, summaries_only: bool
) -> RegressSettings:
    """Return settings without the default methods that a run cannot have.

    Args:
        settings: As they were given. Asking for what the run cannot have raises `VoxfcError`.
        source: The run or its manifest, for the message.
        has_series: Whether it is made from region series, which allow only `roi-mean`.
        summaries_only: Whether it keeps no voxels, which Step 1 and other distances need.
    """
    if not (has_series or summaries_only):
        return settings
    wanted: list[str] = [k for k in (*settings.method, settings.primary) if k != "auto"]
    distances: list[object] = [None]
    if has_series:
        impossible = [name for name in wanted if name != "roi-mean"]
        lack = "has region series and no voxels"
        remedy = "Only roi-mean works on them. For the others, extract the scans themselves."
    else:
        impossible = needing_fits(wanted)
        distances += ["auto", *STANDARD_DISTANCES]
        lack = "keeps summaries and no voxels"
        remedy = (
            "Use noise-matched, disattenuated or roi-mean, at 6, 9 or 12 mm, or extract the scans "
            "without --summaries-only."
        )
    asked: list[str] = [settings.primary] if settings.method == DEFAULT_METHODS else wanted
    refused = [name for name in dict.fromkeys(asked) if name in impossible]
    if settings.min_distance not in distances:
        refused.append("this --min-distance")
    if refused:
        raise VoxfcError(f"{source} {lack}, which {listed(refused)} would need. {remedy}")
    possible = tuple(name for name in settings.method if name not in impossible)
    return settings.model_copy(update={"method": possible})


def possible_in(cohort: Cohort, settings: RegressSettings) -> RegressSettings:
    """Return `with_possible_methods` for a run that is planned or opened."""
    summaries_only = cohort.settings.summaries_only
    return with_possible_methods(settings, cohort.run.path, cohort.has_series, summaries_only)


def choose_edges(
    settings: RegressSettings, names: dict[int, str], networks: NetworksOfRegions
) -> Edges:
    """Return the pairs that an analysis tests, among the regions that have these names."""
    if settings.replicate:
        return read_earlier(settings.replicate).edges(names)
    return Edges.chosen(settings, names, networks)


def regions_of(settings: RegressSettings, names: dict[int, str]) -> list[int]:
    """Return the labels of the regions in the chosen pairs, or all where networks choose them."""
    is_chosen = settings.pair or settings.pairs or settings.replicate
    if not is_chosen or any(map(names_networks, settings.pairs)):
        return list(names)
    return choose_edges(settings, names, dict).labels


def kept_keys(fit_keys: list[FitKey], leave_out: Collection[str]) -> list[FitKey]:
    """Return the fits that --leave-out-fit does not name. Every method goes without the rest."""
    names = [key.name for key in fit_keys]
    if unknown := set(leave_out) - set(names):
        text = min(unknown)
        raise VoxfcError(f"--leave-out-fit: there is no fit '{text}'. {suggestion(text, names)}")
    return [key for key in fit_keys if key.name not in leave_out]


@dataclass(frozen=True)
class Selection:
    """An analysis whose scans are all there. Its Step 1 fits need not be."""

    grouping: Grouping
    methods: list[str]
    edges: Edges
    fit_keys: list[FitKey]  # of every group, for the regions in the pairs
    kept_keys: list[FitKey]  # those that --leave-out-fit does not name
    checked: dict[FitKey, Checked[FitHeader]]  # the fits that some method needs
    fit_command: str
    set_aside: list[Scan]  # by --leave-out or --where, and still part of their fits

    @cached_property
    def regions_by_scan(self) -> dict[str, list[int]]:
        """The labels of the analysed regions that each scan counts for, by the scan's name."""
        found: dict[str, list[int]] = {scan.name: [] for scan in self.grouping.scans}
        for key in self.kept_keys:
            for scan in key.scans:
                found[scan.name].append(key.roi)
        return found | {scan.name: [] for scan in self.set_aside}

    @cached_property
    def headers(self) -> dict[str, ScanHeader]:
        """The headers of the scans that are not set aside, by the scan's name."""
        named = {scan.name for scan in self.set_aside}
        return {name: found for name, found in self.grouping.headers.items() if name not in named}

    @property
    def declared_smoothing(self) -> dict[str, float]:
        """The FWHM in mm of each of those scans whose name or sidecar shows smoothing."""
        return {k: mm for k, mm in self.grouping.declared_smoothing.items() if k in self.headers}

    @cached_property
    def lacking(self) -> list[FitKey]:
        """The fits that are missing, stale or failed."""
        return [key for key, found in self.checked.items() if not found.is_done]

    @property
    def lacking_pairs(self) -> Array:
        """For each pair, whether one of its regions lacks a fit."""
        return np.asarray(np.isin(self.edges.pairs, [key.roi for key in self.lacking]).any(axis=1))

    @cached_property
    def fits(self) -> Fits:
        """The fits in use. A region that lacks one group's fit has none, so nobody drops out."""
        incomplete = {key.roi for key in self.lacking}
        return {k: found.record for k, found in self.checked.items() if k.roi not in incomplete}

    @property
    def numeric_fits(self) -> Fits:
        """The fits in use that have parameters."""
        return {key: header for key, header in self.fits.items() if header.scans}

    @property
    def fits_stamp(self) -> str:
        """A hash of which fits are in use, and of their revisions."""
        return fingerprint([(key.name, header.revision) for key, header in self.fits.items()])

    def why_lacking(self) -> str:
        """Say what is wrong with the lacking fits, and give the remedy."""
        grouping = self.grouping
        try:
            grouping.require_one_grid(dict.fromkeys(key.group for key in self.lacking))
        except CannotFit as error:
            return str(error)
        states = {key.name: self.checked[key].state for key in self.lacking}
        if waiting := [f"{name} ({state})" for name, state in states.items() if state != "failed"]:
            return (
                f"{grouping.run.path} lacks {counted(len(waiting), 'Step 1 fit')}: "
                f"{some(waiting, 3)}. Run `{self.fit_command}`."
            )
        return (
            f"{counted(len(states), 'Step 1 fit')} did not converge: {some(states)}. Fit larger "
            "groups, or name each with --leave-out-fit GROUP:ROI to go on without it."
        )

    def require_an_answer(self, primary: str) -> None:
        """Raise `VoxfcError` if fits are lacking, and every method that could lead needs them."""
        leaders = self.methods if primary == "auto" else [primary]
        if self.lacking and needing_fits(leaders) == leaders:
            raise VoxfcError(self.why_lacking())
