"""The page's plain tables: fitted levels, further tests, and what was left out."""

from typing import NamedTuple

import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.report.content import FDR, Content, interval, number, p_value


class Table(NamedTuple):
    head: list[str]
    body: list[list[str]]


def fitted_tables(content: Content) -> dict[str, Table]:
    """For few pairs: each level's correlation, by factor."""
    tables = {}
    for factor, rows in (
        content.tables["fitted"].dropna(subset="correlation").groupby("factor", sort=False)
        if content.has_few_pairs
        else ()
    ):
        levels = list(dict.fromkeys(rows.level))
        body = []
        leading = rows.sort_values("method", key=lambda m: m != content.primary, kind="stable")
        for (a, b, method), own in leading.groupby(["roi_a", "roi_b", "method"], sort=False):
            cells = {
                r.level: f"{number(r.correlation, 0.01)} ({interval(r.ci_low, r.ci_high, 0.01)})"
                for r in own.itertuples()
            }
            body.append(
                [content.pair_name(a, b), method, *(cells.get(level, "–") for level in levels)]
            )
        tables[factor] = Table(["pair", "method", *levels], body)
    return tables


def further_tests(content: Content) -> list[list[str]]:
    """Joint tests, and contrasts that no coefficient shows, each summed up over the pairs."""
    contrasts, joint = content.tables["contrasts"], content.tables["joint_tests"]
    several = contrasts[contrasts.groupby("factor").contrast.transform("nunique") > 1]
    tests = [
        (f"{term}: any difference", method, rows)
        for (term, method), rows in joint.groupby(["term", "method"], sort=False)
    ]
    tests += [
        (f"{factor}: {name}", method, rows)
        for (factor, name, method), rows in several.groupby(
            ["factor", "contrast", "method"], sort=False
        )
    ]
    return [
        [name, method, f"{(rows.q < FDR).sum():,} of {rows.q.count():,}", p_value(rows.q.min())]
        for name, method, rows in sorted(tests, key=lambda test: test[1] != content.primary)
        if rows.q.count()
    ]


def unanswered(content: Content) -> list[list[str]]:
    """Why the primary method has no estimate, or a weak one, and for which pairs."""
    rows = pd.concat(content.series[term, content.primary] for term in content.terms)
    rows = rows[rows.status != "ok"].drop_duplicates(["roi_a", "roi_b", "message"])
    return [
        [
            status.replace("_", " "),
            f"{len(own):,}",
            message,
            some((f"{a}:{b}" for a, b in zip(own.roi_a, own.roi_b, strict=True)), 4),
        ]
        for (status, message), own in rows.groupby(["status", "message"])
    ]


def left_out(content: Content) -> list[list[str]]:
    rows = []
    for (person, run), own in content.tables["left_out"].groupby(["participant_id", "run"]):
        who, regions = f"{person} ({run})" if run else person, own.dropna(subset="roi")
        rows += [[who, "the analysis", reason] for reason in own.reason[own.roi.isna()]]
        if len(regions):
            listed = (f"{content.short_name(int(r.roi))}: {r.reason}" for r in regions.itertuples())
            rows.append([who, counted(len(regions), "region"), some(listed, 3)])
    return sorted(rows, key=lambda row: row[1] != "the analysis")
