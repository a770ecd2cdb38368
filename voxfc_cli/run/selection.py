"""The pairs and methods of one analysis, and the fits that there are for them."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.design.edges import Edges
from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.files import fingerprint
from voxfc_cli.run.artifacts import Checked
from voxfc_cli.run.fits import FitHeader, Fits
from voxfc_cli.run.groups import CannotFit, FitKey, Grouping


def on_fits(methods: Collection[str]) -> list[str]:
    """Those that need Step 1. The registry is loaded late, since `extract` has no use for it."""
    from voxfc_cli.glm.methods import drawing_on

    return drawing_on("fits", methods)


def kept_keys(fit_keys: list[FitKey], leave_out: Collection[str]) -> list[FitKey]:
    """All but those named in --leave-out-fit, which every method goes without."""
    names = [fit_key.name for fit_key in fit_keys]
    for text in set(leave_out) - set(names):
        raise VoxfcError(f"--leave-out-fit: there is no fit '{text}'. {suggestion(text, names)}")
    return [fit_key for fit_key in fit_keys if fit_key.name not in leave_out]


@dataclass(frozen=True)
class Selection:
    """An analysis whose scans are all there. Its Step 1 fits need not be."""

    grouping: Grouping
    methods: list[str]
    edges: Edges
    fit_keys: list[FitKey]
    kept_keys: list[FitKey]
    checked: dict[FitKey, Checked[FitHeader]]  # the fits that some method needs
    fit_command: str

    @cached_property
    def lacking(self) -> list[FitKey]:
        """The fits that are missing, stale or failed."""
        return [fit_key for fit_key, found in self.checked.items() if not found.is_done]

    @property
    def lacking_pairs(self) -> Array:
        """For each pair, whether one of its regions lacks a fit."""
        return np.asarray(
            np.isin(self.edges.pairs, [fit_key.roi for fit_key in self.lacking]).any(axis=1)
        )

    @cached_property
    def fits(self) -> Fits:
        """The fits in use. A region that lacks one group's fit has none, so nobody drops out."""
        incomplete = {fit_key.roi for fit_key in self.lacking}
        return {u: found.record for u, found in self.checked.items() if u.roi not in incomplete}

    @property
    def numeric_fits(self) -> Fits:
        return {fit_key: header for fit_key, header in self.fits.items() if header.scans}

    @property
    def fits_stamp(self) -> str:
        return fingerprint(
            [(fit_key.name, header.revision) for fit_key, header in self.fits.items()]
        )

    def why_lacking(self) -> str:
        """What is wrong with the lacking fits, and the remedy."""
        grouping = self.grouping
        try:
            grouping.require_one_grid(dict.fromkeys(fit_key.group for fit_key in self.lacking))
        except CannotFit as error:
            return str(error)
        states = {fit_key.name: self.checked[fit_key].state for fit_key in self.lacking}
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
