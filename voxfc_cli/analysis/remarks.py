"""What an analysis says beside its tables: who was left out, and which estimates are in doubt."""

from collections import defaultdict

import numpy as np
import pandas as pd

from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.effects import STATUSES, Status
from voxfc_cli.glm.methods.noise_matched import lowest_reliability
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import Caution

THE_REGION = " The region is "


def name_noisy_regions(
    table: pd.DataFrame,
    edges: Edges,
    scans: ScanStatistics,
    distances: dict[str, float],
    plan: Plan,
) -> None:
    """Add the less reliable region's name to each message that a reliability is too low to match.

    Args:
        table: Any table of results. Its column `message` is changed in place, if it has one.
        edges: The pairs of the analysis.
        scans: Their statistics at every distance.
        distances: Each method's distance in mm, for a table that has no column of them.
        plan: The design, which says who is in one group.
    """
    text = STATUSES[Status.NO_RELIABILITY][1]
    if "message" not in table or (rows := table[table.message == text]).empty:
        return
    labels = pd.Series(0, rows.index)
    for mm, own in rows.groupby(rows.get("min_distance", lambda _: distances["noise-matched"])):
        reliability = scans.reliability_by_row(mm)
        counts = (np.isfinite(reliability) & plan.included).astype(float)
        lowest = pd.Series(
            lowest_reliability(np.nan_to_num(reliability), counts, plan), edges.labels
        )
        labels[own.index] = own.roi_a.where(
            own.roi_a.map(lowest) < own.roi_b.map(lowest), own.roi_b
        )
    texts = {k: f"{text}{THE_REGION}{edges.names[k]} ({k})." for k in labels.unique()}
    table["message"] = table.message.cat.add_categories(list(texts.values()))
    table.loc[rows.index, "message"] = labels.map(texts)


def status_warnings(coefficients: pd.DataFrame, n_pairs: int) -> list[Caution]:
    """Count the pairs that are not `ok`, by their cause, and the resamples that failed."""
    explained = ("", STATUSES[Status.NO_FIT][1])
    flagged = coefficients.loc[
        ~coefficients.message.isin(explained),
        ["method", "status", "message", "roi_a", "roi_b", "term"],
    ]
    # Messages that differ only in the region that they name share a warning.
    causes = flagged.message.map(lambda text: text.partition(THE_REGION)[0]).astype(str)
    methods = defaultdict(list)
    for (method, status, message), rows in flagged.groupby(
        ["method", "status", causes], observed=True
    ):
        named = [text.partition(THE_REGION)[2].removesuffix(".") for text in rows.message.unique()]
        if any(named):
            message += f" The {'regions are' if named[1:] else 'region is'} {some(named, 4)}."
        pairs, terms = len(rows.drop_duplicates(["roi_a", "roi_b"])), rows.term.unique()
        where = f" ({some(terms, 3)})" if len(terms) < len(coefficients.term.cat.categories) else ""
        share = f"{pairs:,} of {counted(n_pairs, 'pair')}"
        methods[f"{status.replace('_', ' ')} for {share}{where}. {message}"].append(method)
    found = [
        Caution(names, f"{some(names)} {'are' if names[1:] else 'is'} {text}")
        for text, names in methods.items()
    ]
    if most := coefficients.n_failed_resamples.max():
        text = f"Up to {counted(most, 'resample')} failed for a term"
        found.append(Caution([], f"{text}; n_failed_resamples has each count."))
    if most := coefficients.n_clipped.max():
        name = coefficients.method[coefficients.n_clipped.idxmax()]
        text = f"{name} clipped up to {counted(most, 'participant')} per pair"
        found.append(Caution([name], f"{text} to a correlation of ±1."))
    return found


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
