"""What an analysis says beside its tables: who was left out, and which estimates are in doubt."""

from collections import defaultdict

import pandas as pd

from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.effects import STATUSES, Status
from voxfc_cli.results import Caution


def status_warnings(coefficients: pd.DataFrame, n_pairs: int) -> list[Caution]:
    """Count the pairs that are not `ok`, by their cause, and the resamples that failed."""
    explained = ("", STATUSES[Status.NO_FIT][1])
    flagged = coefficients.loc[
        ~coefficients.message.isin(explained),
        ["method", "status", "message", "roi_a", "roi_b", "term"],
    ]
    methods = defaultdict(list)
    for (method, status, message), rows in flagged.groupby(
        ["method", "status", "message"], observed=True
    ):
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
    names = whole.participant_id
    if design.dependence.repeated:  # a person may have lost one visit and kept the rest
        names = names + (" (" + whole.run + ")").where(whole.run != "", "")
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
