"""The method that an analysis leads with. No effect's size or p has a say in it."""

import pandas as pd

from voxfc_cli.errors import counted
from voxfc_cli.store.result_records import Primary

LEAST_OK_SHARE = 0.9
FALLBACKS = ("disattenuated", "roi-mean", "voxel")


def choose_primary(coefficients: pd.DataFrame, terms: list[str], asked: str) -> Primary:
    """`terms` are those of interest, if any."""
    methods = list(dict.fromkeys(coefficients.method))
    if asked != "auto":
        return Primary(method=asked, reason="it was named with --primary")
    if len(methods) == 1:
        return Primary(method=methods[0], reason="it is the only method that was asked for")
    fallback = next((name for name in FALLBACKS if name in methods), methods[0])
    rows = coefficients[
        (coefficients.method == "latent") & coefficients.term.isin(terms or coefficients.term[:1])
    ]
    if rows.empty:
        return Primary(method=fallback, reason="latent was not asked for")
    ok = (rows.status == "ok").groupby([rows.roi_a, rows.roi_b]).all()
    tally = f"latent is ok for {ok.sum():,} of {counted(len(ok), 'pair')}"
    if ok.sum() >= LEAST_OK_SHARE * len(ok) - 1e-9:
        return Primary(method="latent", reason=f"{tally}, which is at least nine in ten")
    reason = f"{tally}, which is under nine in ten"
    if fallback != FALLBACKS[0]:
        reason += f", and {FALLBACKS[0]} was not among the methods"
    return Primary(method=fallback, reason=reason)
