"""The pairs and methods of one analysis, and the fits that there are for them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.atlases.labels import find_pair, find_region
from voxfc_cli.model import Array
from voxfc_cli.settings import RegressSettings
from voxfc_cli.state.checked import Checked
from voxfc_cli.state.fits import Fits
from voxfc_cli.state.grouping import CannotFit, Grouping, Unit
from voxfc_cli.store.fits import FitHeader


def choose_pairs(settings: RegressSettings, names: dict[int, str]) -> Array:
    """Pairs × 2 labels, lowest first, in order."""
    pairs = {find_pair(text, names) for text in settings.pair}
    if settings.seed_roi:
        seed = find_region(settings.seed_roi, names)
        pairs |= {(min(seed, other), max(seed, other)) for other in names if other != seed}
    if len(names) < 2:
        raise VoxfcError("The run has one region, and a pair needs two. Extract with more --roi.")
    return np.array(sorted(pairs) or list(combinations(names, 2)))


def regions_of(settings: RegressSettings, names: dict[int, str]) -> list[int]:
    """The labels of the regions in the chosen pairs."""
    return np.unique(choose_pairs(settings, names)).tolist() if settings.pair else list(names)


def on_fits(methods: Collection[str]) -> list[str]:
    """Those that need Step 1. The registry is loaded late, since `extract` has no use for it."""
    from voxfc_cli.model.methods import drawing_on

    return drawing_on("fits", methods)


def kept_units(units: list[Unit], leave_out: Collection[str]) -> list[Unit]:
    """All but those named in --leave-out-fit, which every method goes without."""
    names = [unit.name for unit in units]
    for text in set(leave_out) - set(names):
        raise VoxfcError(f"--leave-out-fit: there is no fit '{text}'. {suggestion(text, names)}")
    return [unit for unit in units if unit.name not in leave_out]


@dataclass(frozen=True)
class Selection:
    """An analysis whose scans are all there. Its Step 1 fits need not be."""

    grouping: Grouping
    methods: list[str]
    pairs: Array
    units: list[Unit]
    kept_units: list[Unit]
    checked: dict[Unit, Checked[FitHeader]]  # the fits that some method needs
    fit_command: str

    @cached_property
    def labels(self) -> list[int]:
        return np.unique(self.pairs).tolist()

    @cached_property
    def lacking(self) -> list[Unit]:
        """The fits that are missing, stale or failed."""
        return [unit for unit, found in self.checked.items() if not found.is_done]

    @property
    def lacking_pairs(self) -> Array:
        """For each pair, whether one of its regions lacks a fit."""
        return np.asarray(np.isin(self.pairs, [unit.roi for unit in self.lacking]).any(axis=1))

    @cached_property
    def fits(self) -> Fits:
        """The fits in use. A region that lacks one group's fit has none, so nobody drops out."""
        incomplete = {unit.roi for unit in self.lacking}
        return {u: found.record for u, found in self.checked.items() if u.roi not in incomplete}

    @property
    def numeric_fits(self) -> Fits:
        return {unit: header for unit, header in self.fits.items() if header.scans}

    @property
    def fits_stamp(self) -> str:
        return fingerprint([(unit.name, header.revision) for unit, header in self.fits.items()])

    def why_lacking(self) -> str:
        """What is wrong with the lacking fits, and the remedy."""
        grouping = self.grouping
        try:
            grouping.require_one_grid(dict.fromkeys(unit.group for unit in self.lacking))
        except CannotFit as error:
            return str(error)
        states = {unit.name: self.checked[unit].state for unit in self.lacking}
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
        """Lacking fits stop an analysis only where it would have nothing to lead with."""
        leaders = self.methods if primary == "auto" else [primary]
        if self.lacking and on_fits(leaders) == leaders:
            raise VoxfcError(self.why_lacking())
