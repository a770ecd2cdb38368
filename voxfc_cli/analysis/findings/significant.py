"""The short table: the primary method's pairs that pass a correction for their number."""

import pandas as pd

from voxfc_cli.report.content import FDR

COLUMNS = [
    *("roi_a", "roi_b", "roi_a_name", "roi_b_name", "network_a", "network_b", "method", "term"),
    *("estimate", "se", "ci_low", "ci_high", "p", "q", "p_fwer", "n", "status"),
    "homogeneity_warning",
]


def significant_table(
    leading: pd.DataFrame, terms: list[str], networks: dict[int, str]
) -> pd.DataFrame:
    """By term and then by p. `leading` has the primary method's coefficients."""
    rows = leading[leading.term.isin(terms) & ((leading.q < FDR) | (leading.p_fwer < FDR))]
    rows = rows.assign(
        network_a=rows.roi_a.map(networks).astype("string"),
        network_b=rows.roi_b.map(networks).astype("string"),
        order=[terms.index(term) for term in rows.term],
    )
    return rows.sort_values(["order", "p"], kind="stable")[COLUMNS].reset_index(drop=True)
