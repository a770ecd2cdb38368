"""Who was left out of an analysis: each one, and their counts by reason and by group."""

import re
from collections.abc import Iterator

import pandas as pd

from voxfc_cli.errors import counted, listed, some
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.report.content import Content, RunContent
from voxfc_cli.report.sections import PageTable

# Each reason in left_out.tsv, as a paper would give it after "excluded"
IN_WORDS = {
    r"named in --leave-out; extract failed.*": "because the scan could not be used",
    r"named in --leave-out": "by the analyst's choice",
    r"outside --where (.*)": r"for not meeting “\1”",
    r"no value for --where (.*)": r"for having no value to judge “\1” by",
    r"under --min-minutes (.*)": r"for under \1 min of usable data",
    r"mean_fd above --max-mean-fd (.*)": r"for a mean framewise displacement above \1 mm",
    r"mean_fd unknown, with --max-mean-fd .*": "for unknown head motion",
    r"(.*) above --max-mean-fd (.*)": r"for \1 above \2",
    r"(.*) unknown, with --max-mean-fd .*": r"for unknown \1",
}


def reasons_by_scan(left_out: pd.DataFrame, scans: list[Scan]) -> list[str]:
    """Return why each scan is not analysed, or "". A row with no run stands for all of them."""
    whole = left_out[left_out.roi.isna()]
    found = {(row.participant_id, row.run): row.reason for row in whole.itertuples()}
    return [found.get((s.participant, s.run)) or found.get((s.participant, ""), "") for s in scans]


def _in_words(reason: str) -> str:
    for pattern, words in IN_WORDS.items():
        if found := re.fullmatch(pattern, reason, re.DOTALL):
            return found.expand(words)
    return f"for {reason}"


def _lost(content: RunContent) -> dict[str, pd.Series]:
    """Return the reasons in words of those left out, by their places in the table of quality.

    Under "participant" is the first scan of each one who has no analysed scan. Under "scan" are
    those that the other participants lost.
    """
    table = content.quality
    is_analysed = table.participant_id.isin(table.participant_id[table.reason == ""])
    people = table[~is_analysed].drop_duplicates("participant_id")
    scans = table[is_analysed & (table.reason != "")]
    return {"participant": people.reason.map(_in_words), "scan": scans.reason.map(_in_words)}


def _by_group(content: RunContent, places: pd.Index, unit: str) -> dict[str, str]:
    """Count these scans or their participants by level, as text for each factor.

    A participant counts for each level that any of their scans has.
    """
    people, found = content.quality.participant_id, {}
    for factor, levels in content.groups.items():
        own = levels[places]
        if unit == "participant":
            theirs = pd.DataFrame({"person": people, "level": levels})[people.isin(people[places])]
            own = theirs.drop_duplicates().level
        counts = own.value_counts(sort=False)
        shown = counts[(counts > 0) | counts.index.isin(content.record.group_sizes[factor])]
        found[factor] = ", ".join(f"{level} {count:,}" for level, count in shown.items())
    return found


def counts_table(content: RunContent) -> PageTable | None:
    """Return how many were left out for each reason and in each group, or None if nobody was."""
    body = []
    for unit, reasons in _lost(content).items():
        for reason, own in reasons.groupby(reasons, sort=False):
            by_group = _by_group(content, own.index, unit)
            body.append([reason, counted(len(own), unit), *by_group.values()])
    return PageTable(["left out", "how many", *content.groups], body) if body else None


def sentences(content: RunContent) -> Iterator[str]:
    """Yield the methods paragraph's counts of those left out, by reason and by group."""
    for unit, reasons in _lost(content).items():
        parts = []
        for reason, own in reasons.groupby(reasons, sort=False):
            by_group = _by_group(content, own.index, unit)
            groups = "; ".join(f"{factor}: {counts}" for factor, counts in by_group.items())
            parts.append(
                f"{len(own):,} {reason} ({groups})" if groups else f"{len(own):,} {reason}"
            )
        if parts and unit == "participant":
            everyone = counted(content.quality.participant_id.nunique(), unit)
            yield f"Of {everyone} at the outset, we excluded {listed(parts)}."
        elif parts:
            yield f"Of the analysed participants' scans, we excluded {listed(parts)}."


def listing(content: Content) -> list[list[str]]:
    """Return rows of who was left out, of what and why, with those out of the analysis first."""
    rows = []
    for (person, run), own in content.tables["left_out"].groupby(["participant_id", "run"]):
        who, regions = f"{person} ({run})" if run else person, own.dropna(subset="roi")
        rows += [[who, "the analysis", reason] for reason in own.reason[own.roi.isna()]]
        if len(regions):
            lacking = (
                f"{content.region_name(int(r.roi))}: {r.reason}" for r in regions.itertuples()
            )
            rows.append([who, counted(len(regions), "region"), some(lacking, 3)])
    return sorted(rows, key=lambda row: row[1] != "the analysis")
