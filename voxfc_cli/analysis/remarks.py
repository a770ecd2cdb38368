"""What an analysis says beside its tables: who was left out, and which estimates are in doubt."""

from collections import defaultdict

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.effects import STATUSES, Effects, Status
from voxfc_cli.glm.methods.noise_matched import lowest_reliability
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import Caution


class NoisyRegions:
    """Names the less reliable region of each pair whose reliability is too low to match.

    Args:
        edges: The pairs of the analysis.
        scans: Their statistics at every distance, if any method draws on the scans' summaries.
        distances: Each method's distance in mm.
        plan: The design, which says who is in one group.
    """

    def __init__(
        self, edges: Edges, scans: ScanStatistics | None, distances: dict[str, float], plan: Plan
    ) -> None:
        self._edges, self._scans, self._distances, self._plan = edges, scans, distances, plan
        self._lowest: dict[float, Array] = {}

    def _lowest_reliability(self, min_distance: float) -> Array:
        """Return each region's reliability in the group where that is lowest."""
        if min_distance not in self._lowest:
            assert self._scans is not None
            reliability = self._scans.reliability_by_row(min_distance)
            counts = (np.isfinite(reliability) & self._plan.included).astype(float)
            lowest = lowest_reliability(np.nan_to_num(reliability), counts, self._plan)
            self._lowest[min_distance] = lowest
        return self._lowest[min_distance]

    def names(self, pairs: Array, min_distance: float | None = None) -> list[str]:
        """Return a name for each of pairs × 2 labels, by default at noise-matched's distance."""
        mm = self._distances["noise-matched"] if min_distance is None else min_distance
        first, second = self._lowest_reliability(mm)[np.searchsorted(self._edges.labels, pairs.T)]
        labels = np.where(first < second, pairs[:, 0], pairs[:, 1]).tolist()
        return [f"{self._edges.names[label]} ({label})" for label in labels]

    def named_in(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return any table of results with the names added to its messages, if it has any."""
        text = STATUSES[Status.NO_RELIABILITY][1]
        if "message" not in table or not (is_low := (table.message == text).to_numpy()).any():
            return table
        messages = table.message.to_numpy(object, copy=True)
        pairs = table[["roi_a", "roi_b"]].to_numpy()
        distances = table.get(
            "min_distance", pd.Series(self._distances.get("noise-matched"), table.index)
        )
        for mm in distances[is_low].unique():
            own = is_low & (distances == mm).to_numpy()
            messages[own] = [f"{text} The region is {name}." for name in self.names(pairs[own], mm)]
        return table.assign(message=pd.Categorical(messages))


def status_warnings(
    effects: dict[str, Effects], terms: dict[str, int], edges: Edges, noisy: NoisyRegions
) -> list[Caution]:
    """Count the pairs that are not `ok`, by their cause, and the resamples that failed.

    Args:
        effects: Each method's effects.
        terms: Every coefficient, with its place among the tests.
        edges: The pairs of the analysis.
        noisy: Names the regions whose reliability is too low.
    """
    names, places, methods = np.array(list(terms)), list(terms.values()), defaultdict(list)
    words = list(dict.fromkeys(word for word, _ in STATUSES.values()))
    for method, found in effects.items():
        statuses = found.status[:, places]
        seen = {Status(k) for k in np.unique(statuses)} - {Status.OK, Status.NO_FIT}
        for status in sorted(seen, key=lambda k: (words.index(STATUSES[k][0]), STATUSES[k][1])):
            (word, message), has_it = STATUSES[status], statuses == status
            pairs = edges.pairs[has_it.any(axis=1)]
            if status == Status.NO_RELIABILITY:
                named = list(dict.fromkeys(noisy.names(pairs)))
                message += f" The {'regions are' if named[1:] else 'region is'} {some(named, 4)}."
            order = np.argsort(has_it.argmax(axis=0), kind="stable")  # by their first pair
            own = names[order][has_it.any(axis=0)[order]]
            where = f" ({some(own, 3)})" if len(own) < len(terms) else ""
            share = f"{len(pairs):,} of {counted(len(edges.pairs), 'pair')}"
            methods[f"{word.replace('_', ' ')} for {share}{where}. {message}"].append(method)
    cautions = [
        Caution(names, f"{some(names)} {'are' if names[1:] else 'is'} {text}")
        for text, names in methods.items()
    ]
    if most := max(found.failed_resamples[:, places].max() for found in effects.values()):
        text = f"Up to {counted(most, 'resample')} failed for a term"
        cautions.append(Caution([], f"{text}; n_failed_resamples has each count."))
    for method, found in effects.items():
        if most := found.n_clipped.max():
            text = f"{method} clipped up to {counted(most, 'participant')} per pair"
            cautions.append(Caution([method], f"{text} to a correlation of ±1."))
    return cautions


def left_out_notes(left_out: pd.DataFrame, design: Design) -> list[str]:
    """Name those in the `left_out` table by reason, and count those who lack single regions."""
    whole, partly = left_out[left_out.roi.isna()], left_out[left_out.roi.notna()]
    # A person may have lost one run or visit, and kept the rest.
    has_other_runs = whole.participant_id.isin([found.participant for found in design.observations])
    shows_run = (whole.run != "") & (has_other_runs | bool(design.dependence.repeated))
    names = whole.participant_id + (" (" + whole.run + ")").where(shows_run, "")
    notes = [
        f"Left out ({reason}): {some(names[rows.index])}."
        for reason, rows in whole.groupby("reason", sort=False)
    ]
    if len(partly):
        notes.append(
            "Left out of single regions: "
            f"{counted(partly.participant_id.nunique(), 'participant')}, in "
            f"{counted(partly.roi.nunique(), 'region')}; left_out.tsv gives each reason."
        )
    return notes
