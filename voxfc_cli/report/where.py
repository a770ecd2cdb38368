"""Where an effect lies, in sentences and short tables: networks, components and all pairs."""

import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.report.content import FDR, Content, interval, number, p_is, p_value
from voxfc_cli.report.tables import Table

MOST_ROWS = 10
FEWEST_ROWS = 3


def _between(row: pd.Series) -> str:
    if row.network_a == row.network_b:
        return f"within {row.network_a}"
    return f"{row.network_a} – {row.network_b}"


def _of_networks(rows: pd.DataFrame) -> list[str]:
    if rows.empty or (rows := rows.dropna(subset="p").sort_values("p")).empty:
        return []
    if rows.p_fwer.count():
        found, rule = rows[rows.p_fwer < FDR], f"a family-wise p under {FDR}"
    else:
        found, rule = rows[rows.q < FDR], f"q < {FDR}"
    names = some(
        (f"{_between(row)} ({number(row.estimate, row.se)})" for _, row in found.iterrows()), 3
    )
    share = f"{len(found):,} of {counted(len(rows), 'pair')} of networks"
    return [f"{share} {'has' if len(found) == 1 else 'have'} {rule}{f': {names}' * bool(names)}."]


def _of_components(content: Content, term: str) -> list[str]:
    if "components" not in content.tables or content.rows_of("omnibus", term).empty:
        return []
    rows, threshold = content.rows_of("components", term), content.record.settings.nbs_threshold
    if rows.empty:
        return [f"No pair passes the NBS threshold of {threshold:g}."]
    found = rows[rows.p_fwer < FDR]
    sizes = [
        f"{counted(one.n_edges, ('positive' if one.sign > 0 else 'negative') + ' edge')} "
        f"({p_is(one.p_fwer)})"
        for one in (found if len(found) else rows[:1]).itertuples()
    ]
    if found.empty:
        return [f"NBS finds no component larger than chance gives; the largest has {sizes[0]}."]
    return [f"NBS finds {counted(len(found), 'component')}, of {some(sizes, 3)}."]


def in_brief(content: Content, term: str) -> str:
    """What the primary method's tests of many pairs at once found, or nothing."""
    if content.record.n_pairs == 1:
        return ""
    overall = [
        f"Over all pairs, the omnibus test gives {p_is(row.p)}."
        for row in content.rows_of("omnibus", term).itertuples()
    ]
    networks = _of_networks(content.rows_of("networks", term))
    return " ".join(networks + _of_components(content, term) + overall)


def network_table(content: Content, term: str) -> Table | None:
    """The clearest pairs of networks."""
    if (rows := content.rows_of("networks", term)).empty or not rows.p.count():
        return None
    found = ((rows.q < FDR) | (rows.p_fwer < FDR)).sum()
    shown = rows.dropna(subset="p").nsmallest(min(max(found, FEWEST_ROWS), MOST_ROWS), "p")
    body = [
        [
            _between(row),
            f"{row.n_edges:,}"
            + f" ({row.n_weak:,} weak)" * bool(row.n_weak)
            + f" of {row.n_edges + row.n_unestimated:,}" * bool(row.n_unestimated),
            number(row.estimate, row.se),
            interval(row.ci_low, row.ci_high, row.se),
            *map(p_value, (row.p, row.q, row.p_fwer)),
        ]
        for _, row in shown.iterrows()
    ]
    return Table(["networks", "edges", "mean effect", "95% CI", "p", "q", "p (FWE)"], body)


def about_networks(content: Content) -> str:
    if not content.record.has_context:
        return ""
    if (found := content.record.networks) is None:
        return "No networks are known for these regions. Give them with --networks."
    text = f"The {counted(found.n_networks, 'network')} come from {found.source}."
    if without := [f"{content.short_name(label)} ({label})" for label in found.without]:
        text += f" In no network, and so in no mean of networks: {some(without, 40)}."
    return text
