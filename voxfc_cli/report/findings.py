"""The page's tables of findings: the leading pairs, whether they hold, and how methods agree."""

import pandas as pd

from voxfc_cli.errors import counted
from voxfc_cli.report.content import ABSENT, Content, brief, interval, number, p_value, with_se
from voxfc_cli.report.sections import PageTable
from voxfc_cli.results import CHECKS

MOST_ROWS = 10
MOST_PRINTED_ROWS = 300  # of each term's significant pairs


def _verdict(holds: object) -> str:
    if pd.isna(holds):
        return ABSENT
    return "holds" if holds else "fails"


def significant_table(content: Content, term: str) -> PageTable | None:
    """Return as many significant pairs as are printed, with each check's verdict, or None."""
    if (rows := content.findings[term][:MOST_PRINTED_ROWS]).empty:
        return None
    left_out, body = {}, []
    if (checks := content.tables.get("checks")) is not None:
        own = checks[(checks.term == term) & (checks.check == "without_one")]
        left_out = own.set_index(["roi_a", "roi_b"]).left_out.to_dict()
    for row in rows.itertuples():
        verdicts = {name: _verdict(getattr(row, f"holds_{name}")) for name in CHECKS}
        if verdicts["without_one"] == "fails":
            verdicts["without_one"] += f" without {left_out[row.roi_a, row.roi_b]}"
        sizes = number(row.estimate, row.se), number(row.estimate_shrunk, row.se)
        test = brief(row.estimate_std), interval(row.ci_low, row.ci_high, row.se), p_value(row.q)
        cells = [*sizes, *test, p_value(row.p_fwer), *verdicts.values()]
        body.append([content.pair_name(row.roi_a, row.roi_b), *cells])
    head = ["pair", "estimate", "shrunk", "standardised", "95% CI", "q", "p (FWE)"]
    table = PageTable([*head, *(words.subject for words in CHECKS.values())], body)
    return table.without_empty(*head)


def replication_table(content: Content, term: str) -> PageTable | None:
    """Return the clearest of the earlier findings, with their effects there and here, or None."""
    table = content.tables.get("replication")
    if table is None or (rows := table[table.term == term].dropna(subset="p")).empty:
        return None
    body = [
        [
            content.pair_name(row.roi_a, row.roi_b),
            number(row.estimate_before, row.se),
            number(row.estimate, row.se),
            interval(row.ci_low, row.ci_high, row.se),
            p_value(row.q),
            ABSENT if pd.isna(row.replicated) else "yes" if row.replicated else "no",
        ]
        for row in rows[:MOST_ROWS].itertuples()
    ]
    head = ["earlier finding", "effect before", "effect here", "95% CI", "q", "replicates"]
    return PageTable(head, body).without_empty(*head)


def appearing_table(content: Content) -> PageTable | None:
    """Return the clearest pairs that are significant only under a check, or None."""
    if (checks := content.tables.get("checks")) is None or not checks.appears.any():
        return None
    body = []
    for (term, name), rows in checks[checks.appears].groupby(["term", "check"], sort=False):
        which = f"{CHECKS[name].subject} ({counted(len(rows), 'pair')})"
        for row in rows.nsmallest(MOST_ROWS, "p").itertuples():
            effect = with_se(row.estimate, row.se)
            pair = content.pair_name(row.roi_a, row.roi_b)
            body.append([pair, content.record.subject_of(term), which, effect, p_value(row.q)])
    return PageTable(["pair", "term", "with this in the model", "estimate (SE)", "q"], body)


def agreement_table(content: Content) -> PageTable | None:
    """Return how `latent` agrees with the methods that need no kernel, or None."""
    if (table := content.tables.get("agreement")) is None:
        return None
    body = [
        [
            content.record.subject_of(row.term),
            row.method,
            f"{row.n_edges:,}",
            f"{row.size_ratio:.2f}",
            ABSENT if pd.isna(row.correlation) else f"{row.correlation:z.2f}",
            f"{row.same_sign:.0%}",
        ]
        for row in table.itertuples()
    ]
    head = ["term", "latent against", "pairs", "ratio of sizes", "correlation", "same sign"]
    return PageTable(head, body)
