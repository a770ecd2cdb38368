"""The sentences and short tables of the page, in the order in which the page shows them.

They say what each method found, where the effect lies, and why to trust it.
templates/sections.html calls these functions.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods import METHODS, at_a_distance
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z
from voxfc_cli.report.content import (
    ABSENT,
    Content,
    RunContent,
    brief,
    interval,
    number,
    p_is,
    p_value,
    scale_names,
    with_se,
)
from voxfc_cli.report.names import network_in_words
from voxfc_cli.results import FDR, is_significant, of_several_edges
from voxfc_cli.run.older_releases import has_checks

MOST_NETWORK_ROWS = 10
FEWEST_NETWORK_ROWS = 3
MOST_FLAGGED_ROWS = 100


class PageTable(NamedTuple):
    """A table of text: its column headings, and its rows of cells."""

    head: list[str]
    body: list[list[str]]

    def without_empty(self, *names: str) -> "PageTable":
        """Return the table without those of these columns in which no row has a value."""
        kept = [
            k
            for k, name in enumerate(self.head)
            if name not in names or any(row[k] != ABSENT for row in self.body)
        ]
        return PageTable(
            [self.head[k] for k in kept], [[row[k] for k in kept] for row in self.body]
        )


def _as_correlations(content: Content, term: str, row: Any) -> str:
    """Return a clause with the two fitted correlations that a coefficient compares, if any."""
    compared, fitted = content.record.level_of(term), content.tables["fitted"]
    if compared is None or any(":" in other for other in content.terms):
        return ""
    factor, level, reference = compared
    own = fitted[(fitted.roi_a == row.roi_a) & (fitted.roi_b == row.roi_b)]
    own = own[(own.method == row.method) & (own.factor == factor)]
    values = own.set_index("level").correlation.dropna()
    if not {level, reference} <= set(values.index):
        return ""
    return (
        f", a correlation of {values[level]:z.2f} for {level} against "
        f"{values[reference]:z.2f} for {reference}"
    )


def _as_a_range(content: Content, term: str, row: Any) -> str:
    """Return a clause with the lowest and highest points of a pair's fitted curve, if any."""
    if row.method != content.checked_method or (fits := content.along_curves("curves", term)).empty:
        return ""
    own = fits[(fits.roi_a == row.roi_a) & (fits.roi_b == row.roi_b)]
    if own.group.nunique() != 1:
        return ""
    ends = own.loc[[own.r.idxmin(), own.r.idxmax()]].sort_values("value")
    first, last = ends.iloc[0], ends.iloc[1]
    return (
        f", a correlation from {first.r:z.2f} where {first.covariate} is {first.value:.3g} to "
        f"{last.r:z.2f} where it is {last.value:.3g}"
    )


def fitted_correlations(content: Content, term: str, row: Any) -> str:
    """Return a clause with a pair's effect as correlations, or nothing if it has no such form."""
    return _as_correlations(content, term, row) + _as_a_range(content, term, row)


def _size(content: Content, term: str, row: Any) -> str:
    """Return one pair's estimate with its interval and other sizes, or the F of its joint test."""
    if term in content.record.joint:
        return f"F({row.df_num:.0f}, {row.df:.0f}) = {brief(row.statistic, 1)}, {p_is(row.p)}"
    parts = [f"95% CI {interval(row.ci_low, row.ci_high, row.se)}"]
    if pd.notna(row.estimate_shrunk):
        parts.append(f"shrunk, {number(row.estimate_shrunk, row.se)}")
    if pd.notna(row.estimate_std):
        parts.append(f"standardised, {brief(row.estimate_std)}")
    return f"{number(row.estimate, row.se)} ({'; '.join(parts)})"


def _answer(content: Content, term: str, method: str) -> str:
    """Say what one method found for one term."""
    rows = content.series[term, method]
    estimated = rows.dropna(subset="p")
    if estimated.empty:
        return "No estimate. The warnings say why."
    found, best = estimated[estimated.q < FDR], estimated.loc[estimated.p.idxmin()]
    pairs = counted(len(estimated), "pair")
    if len(estimated) < len(rows):
        pairs += " that could be estimated"
    if found.empty:
        text = f"No evidence of an effect among the {pairs} at a false discovery rate of 5%."
        if passed := (estimated.p_fwer < FDR).sum():
            text = f"Of the {pairs}, {passed:,} passed the family-wise test; none has q < {FDR}."
    else:
        text = f"An effect in {len(found):,} of {pairs} at a false discovery rate of 5%"
        if term in content.record.joint:
            text += ", by the joint test."
        else:
            higher = int((found.estimate > 0).sum())
            text += f": {higher:,} positive, {len(found) - higher:,} negative."
        if found.p_fwer.count():
            passed = (found.p_fwer < FDR).sum()
            text += f" Of these, {passed:,} passed the stricter family-wise test."
        if marked := int(found.homogeneity_warning.sum()):
            text += f" In {marked:,} a region's homogeneity changes too, so noise may be the cause."
        if weak := int((found.status == "weak").sum()):
            text += f" The estimate is marked weak in {weak:,}."
    if len(found) or content.has_few_pairs:
        text += (
            f" {'Clearest' if len(found) else 'Closest'}: "
            f"{content.pair_name(best.roi_a, best.roi_b)}, {_size(content, term, best)}"
            f"{fitted_correlations(content, term, best)}."
        )
    if (margin := content.record.settings.equivalence) and rows.q_equivalence.count():
        text += f" Within ±{margin:g}: {counted((rows.q_equivalence < FDR).sum(), 'pair')}."
    return text


def answers(content: Content, term: str) -> dict[str, str]:
    """Return each method's answer for a term: the primary first, those with no estimate last."""
    checks = sorted(content.methods[1:], key=lambda m: not content.series[term, m].p.count())
    return {method: _answer(content, term, method) for method in [content.primary, *checks]}


def _between(row: pd.Series) -> str:
    """Return the name of a row's pair of networks."""
    if row.network_a == row.network_b:
        return f"within {row.network_a}"
    return f"{row.network_a} – {row.network_b}"


def networks_in_words(row: pd.Series) -> str:
    """Return where a row's pairs lie, as in "within the visual network"."""
    a, b = (
        network_in_words(name).removesuffix(" network") for name in row[["network_a", "network_b"]]
    )
    return f"within the {a} network" if a == b else f"between the {a} and {b} networks"


def _with_its_mean(row: pd.Series) -> str:
    """Return a pair of networks with its mean effect, and whether that rests on few edges."""
    remarks = [f"a mean effect of {number(row.estimate, row.se)}"] if pd.notna(row.estimate) else []
    if note := row.get("note"):
        remarks.append(note[0].lower() + note[1:].removesuffix("."))
    return networks_in_words(row) + (f" ({'; '.join(remarks)})" if remarks else "")


def significant_networks(content: Content, term: str) -> pd.DataFrame:
    """Return the pairs of networks that pass the family-wise test, or q where there is none."""
    if (rows := of_several_edges(content.rows_of("networks", term))).empty:
        return rows
    return rows[(rows.p_fwer if rows.p_fwer.count() else rows.q) < FDR].sort_values("p")


def _of_networks(content: Content, term: str) -> list[str]:
    """Return a sentence on which pairs of networks are significant, if any were tested."""
    if (rows := of_several_edges(content.rows_of("networks", term))).empty or not rows.p.count():
        return []
    found, pairs = significant_networks(content, term), counted(rows.p.count(), "pair")
    rule = "by the family-wise test" if rows.p_fwer.count() else f"at q < {FDR}"
    if found.empty:
        return [f"None of the {pairs} of networks is significant {rule}."]
    names = some((_with_its_mean(row) for _, row in found.iterrows()), 3)
    verb = "is" if len(found) == 1 else "are"
    return [f"{len(found):,} of {pairs} of networks {verb} significant {rule}: {names}."]


def _of_components(content: Content, term: str) -> list[str]:
    """Return a sentence on what the network-based statistic (NBS) found, if it was run."""
    if "components" not in content.tables or content.rows_of("omnibus", term).empty:
        return []
    rows, threshold = content.rows_of("components", term), content.record.settings.nbs_threshold
    if rows.empty:
        return [f"No pair passes the NBS threshold of {threshold:g}."]
    if (rows := of_several_edges(rows)).empty:
        return [
            f"Only single pairs pass the NBS threshold of {threshold:g}, and form no component."
        ]
    found, nouns = rows[rows.p_fwer < FDR], {1: "positive edge", -1: "negative edge", 0: "edge"}
    sizes = [
        f"{counted(one.n_edges, nouns[one.sign])} ({p_is(one.p_fwer)})"
        for one in (found if len(found) else rows[:1]).itertuples()
    ]
    if found.empty:
        return [f"NBS finds no component larger than chance gives; the largest has {sizes[0]}."]
    return [f"NBS finds {counted(len(found), 'component')}, of {some(sizes, 3)}."]


def in_brief(content: Content, term: str) -> str:
    """Say what the primary method's tests of networks, components and all pairs found."""
    if content.record.n_pairs == 1:
        return ""
    sentences = _of_networks(content, term)
    sentences += _of_components(content, term)
    for row in content.rows_of("omnibus", term).itertuples():
        sentences.append(f"Over all pairs, the omnibus test gives {p_is(row.p)}.")
    return " ".join(sentences)


def unanswered(content: Content) -> list[list[str]]:
    """Return a row for each reason why the primary method has no estimate, or a weak one.

    A row has the status, the number of pairs, the reason, and the first few of those pairs.
    """
    rows = pd.concat(content.series[term, content.primary] for term in content.terms)
    rows = rows[rows.status != "ok"].drop_duplicates(["roi_a", "roi_b", "message"])
    body = []
    for (status, message), own in rows.groupby(["status", "message"]):
        pairs = some(map(content.pair_name, own.roi_a, own.roi_b), 3)
        body.append([status.replace("_", " "), f"{len(own):,}", message, pairs])
    return body


def about_scales(content: Content) -> str:
    """Say which scale the effects are on, and how to read those on twice Fisher's z."""
    text = f"Effects are on the scale {scale_names(*content.methods)}."
    scales = {METHODS[method].scale for method in content.methods}
    if TWICE_FISHER_Z not in scales:
        return text
    which = "That" if len(scales) == 1 else TWICE_FISHER_Z.name
    return (
        f"{text} {which} is twice Fisher's z, so where the correlation r is small, it changes by "
        "about half the effect."
    )


def about_networks(content: Content) -> str:
    """Say where the networks come from, and which regions are in none."""
    if not has_checks(content.record):
        return ""
    if (found := content.record.networks) is None:
        return "No networks are known for these regions. Give them with --networks."
    text = f"The {counted(found.n_networks, 'network')} come from {found.source}."
    if without := [f"{content.region_name(label)} ({label})" for label in found.without]:
        text += f" In no network, and so in no mean of networks: {some(without, 40)}."
    return text


def network_table(content: Content, term: str) -> PageTable | None:
    """Return the pairs of networks with the lowest p, or None if none was tested."""
    if (rows := of_several_edges(content.rows_of("networks", term))).empty or not rows.p.count():
        return None
    found = is_significant(rows).sum()
    shown = rows.dropna(subset="p").nsmallest(
        min(max(found, FEWEST_NETWORK_ROWS), MOST_NETWORK_ROWS), "p"
    )
    body = []
    for _, row in shown.iterrows():
        edges = f"{row.n_edges:,}"
        if row.n_weak:
            edges += f" ({row.n_weak:,} weak)"
        if row.n_unestimated:
            edges += f" of {row.n_edges + row.n_unestimated:,}"
        effect = number(row.estimate, row.se), interval(row.ci_low, row.ci_high, row.se)
        tests = map(p_value, (row.p, row.q, row.p_fwer, row.get("q_equivalence", np.nan)))
        body.append([_between(row), edges, *effect, *tests, row.get("note") or ABSENT])
    head = ["networks", "edges", "mean effect", "95% CI", "p", "q", "p (FWE)"]
    table = PageTable([*head, "q (equivalence)", "note"], body)
    return table.without_empty("mean effect", "95% CI", "q (equivalence)", "note")


def fitted_tables(content: Content) -> dict[str, PageTable]:
    """Return a table for each factor of its levels' fitted correlations, if the pairs are few."""
    if not content.has_few_pairs:
        return {}
    tables, fitted = {}, content.tables["fitted"].dropna(subset="correlation")
    for factor, rows in fitted.groupby("factor", sort=False):
        levels = list(dict.fromkeys(rows.level))
        body = []
        leading = rows.sort_values("method", key=lambda m: m != content.primary, kind="stable")
        for (a, b, method), own in leading.groupby(["roi_a", "roi_b", "method"], sort=False):
            cells = {
                r.level: f"{number(r.correlation, 0.01)} ({interval(r.ci_low, r.ci_high, 0.01)})"
                for r in own.itertuples()
            }
            body.append([content.pair_name(a, b), method, *(cells.get(k, ABSENT) for k in levels)])
        tables[factor] = PageTable(["pair", "method", *levels], body)
    return tables


def further_tests(content: Content) -> list[list[str]]:
    """Return a row for each joint test, and each contrast of a factor with over two levels.

    A row has the test, the method, how many pairs are significant, and the lowest q.
    """
    contrasts, joint = content.tables["contrasts"], content.tables["joint_tests"]
    several = contrasts[contrasts.groupby("factor").contrast.transform("nunique") > 1]
    tests = []
    for (term, method), rows in joint.groupby(["term", "method"], sort=False):
        tests.append((f"{content.record.name_of(term)}: any difference", method, rows))
    by_contrast = several.groupby(["factor", "contrast", "method"], sort=False)
    for (factor, name, method), rows in by_contrast:
        tests.append((f"{factor}: {name}", method, rows))
    return [
        [name, method, f"{(rows.q < FDR).sum():,} of {rows.q.count():,}", p_value(rows.q.min())]
        for name, method, rows in sorted(tests, key=lambda test: test[1] != content.primary)
        if rows.q.count()
    ]


def about_motion(content: Content) -> str:
    """Say how head motion was measured and how large it is, or what its check needs."""
    if (found := content.record.motion) is None:
        return (
            "The check needs confounds tables, a column mean_fd, or another column named with "
            "--motion."
        )
    people = content.tables["motion_people"]
    unit = "row" if content.record.settings.repeated else "participant"
    values = people.motion[people.included].dropna()
    return (
        f"Motion is {content.motion_name}, with a median of {values.median():.3g} and a maximum of "
        f"{values.max():.3g} over {counted(found.n_rows, unit)}. It is "
        f"{'in' if found.is_in_formula else 'not in'} the formula. If it had no effect, the median "
        f"size of QC-FC would be about {found.chance:.3f}."
    )


def qcfc_table(content: Content) -> PageTable | None:
    """Return each method's summary of QC-FC, or None if there is none."""
    if not (found := content.record.motion) or not found.qcfc:
        return None
    body = []
    for method in content.methods:
        if own := found.qcfc.get(method):
            by_distance = ABSENT if own.by_distance is None else f"{own.by_distance:z.2f}"
            body.append([method, f"{own.median:.3f}", by_distance])
    return PageTable(["method", "median size of QC-FC", "its rank correlation with distance"], body)


def motion_terms_table(content: Content) -> PageTable | None:
    """Return how motion differs with each term, and the findings without motion and with it."""
    if (shifts := content.tables.get("motion_terms")) is None or shifts.empty:
        return None
    body = []
    for shift in shifts.itertuples():
        counts = [ABSENT] * 3
        if len(rows := content.rows_of("motion_effects", shift.term, content.checked_method)):
            before, after = rows.q_without < FDR, rows.q_with < FDR
            counts = [f"{own.sum():,}" for own in (before, after, before & after)]
        change = number(shift.estimate, shift.se), p_value(shift.p)
        body.append([content.record.subject_of(shift.term), *change, *counts])
    pairs = [f"pairs at q < {FDR} without motion", "with motion", "in both"]
    return PageTable(["term", "change in motion", "p, by ranks", *pairs], body)


def motion_pairs_table(content: Content) -> PageTable | None:
    """Return the leading pairs' effects without motion in the model and with it, or None."""
    body = []
    for term in content.terms:
        if len(rows := content.rows_of("motion_effects", term, content.checked_method)):
            leading = content.leading(term)[["roi_a", "roi_b"]]
            for row in leading.merge(rows).to_dict("records"):
                cells = [
                    content.pair_name(row["roi_a"], row["roi_b"]),
                    content.record.subject_of(term),
                ]
                for side in ("without", "with"):
                    estimate, se, q = (row[f"{name}_{side}"] for name in ("estimate", "se", "q"))
                    cells += [with_se(estimate, se), p_value(q)]
                body.append(cells)
    head = ["pair", "term", "without motion (SE)", "q", "with motion (SE)", "q"]
    return PageTable(head, body) if body else None


def about_sites(content: Content) -> str:
    """Say how the effects were checked by site, if they were."""
    if "sites" not in content.tables:
        return ""
    return (
        f"The pairs with the lowest p were fitted by {content.checked_method} within each site, "
        "and with each site left out. They were chosen on these same data, so the sites agree on "
        "them more than they would on new data. Sites of about ten people inflate I²."
    )


def sites_table(content: Content, term: str) -> PageTable | None:
    """Return how well the sites agree on each leading pair, or None if that was not checked."""
    body = []
    for pair, rows in content.site_rows(term):
        own, others = rows.estimate.dropna(), rows.dropna(subset="p_without")
        worst = others.loc[others.p_without.idxmax()] if len(others) else None
        agreeing = (np.sign(own) == np.sign(pair.estimate)).sum()
        span = others.estimate_without.min(), others.estimate_without.max()
        body.append(
            [
                content.pair_name(pair.roi_a, pair.roi_b),
                number(pair.estimate, pair.se),
                f"{agreeing} of {len(own)}" if len(own) else ABSENT,
                f"{rows.i2.iloc[0]:.0%}" if rows.i2.count() else ABSENT,
                interval(*span, pair.se),
                ABSENT if worst is None else f"{p_value(worst.p_without)} ({worst.site})",
            ]
        )
    head = ["pair", "all sites", "sites of that sign", "I²", "with one site left out"]
    table = PageTable([*head, "highest p, and without which"], body)
    if term in content.record.joint:
        table = table.without_empty(*head)
    return table if body else None


def silent_sites(content: Content, term: str) -> list[str]:
    """Return sentences on the sites within which, or without which, a leading pair has no fit."""
    if not (panels := content.site_rows(term)):
        return []
    rows = pd.concat(own for _, own in panels)
    found = [
        f"{some(own.site.unique(), 20)}: {message}"
        for message, own in rows[rows.p.isna()].groupby("message", sort=False)
    ]
    if len(needed := rows.site[rows.p_without.isna()].unique()):
        found.append(f"Without {some(needed, 20)}, the other sites give no estimate.")
    return found


def about_noise(content: Content) -> list[str]:
    """Return sentences on the noise that the primary method allows for, and on signs of it."""
    distances = content.record.distances
    allowed = {
        "scans": "allows for local noise that differs between people, if it dies out within "
        f"{distances.get(content.primary, 0):g} mm. Wider noise counts as signal. That protection "
        "costs power, and more so at a longer distance.",
        "fits": "allows for local noise that differs between the groups of Step 1, and not within "
        "them.",
        "nobody": "does not allow for local noise, so it falls wherever a region is noisier.",
    }
    sentences = [f"{content.primary} {allowed[METHODS[content.primary].allows_for_noise]}"]
    if far := at_a_distance(content.methods):
        table = content.tables["coefficients"]
        rows = table[table.method == far[0]].drop_duplicates(["roi_a", "roi_b"])
        if "reliability" in rows and rows.reliability.count():
            sentences.append(
                "The reliability, about the share of the region means' variance that is signal, "
                f"has a median of {rows.reliability.median():.2f}, and is under 0.5 in "
                f"{counted((rows.reliability < 0.5).sum(), 'pair')}."
            )
    for term in content.terms:
        marked = max(content.series[term, m].homogeneity_warning.sum() for m in content.methods)
        if marked:
            sentences.append(
                f"In {counted(marked, 'pair')}, a region's homogeneity moves with "
                f"{content.record.subject_of(term)}. The table of all pairs marks them, under "
                "the methods that do not allow for it."
            )
    return sentences


def about_fits(content: RunContent) -> str:
    """Say how many Step 1 fits lie on a boundary, lack signal or contradict the correlogram."""
    if content.covariance.empty:
        return "Step 1 has not been run, so there are no covariance fits."
    fitted, doubted = content.covariance.dropna(subset="lambda2"), content.record.misfits
    text = (
        f"Of {counted(len(fitted), 'fit')}, {(fitted.status == 'boundary').sum():,} lie on a "
        f"boundary and {(fitted.lambda2 < 0.01).sum():,} have λ² below 0.01. Boundaries are usual "
        "on real scans; they rule out latent only where λ² vanishes."
    )
    if doubted:
        text += f" The correlogram contradicts {len(doubted):,} of the others."
    return text


def about_quality(content: RunContent) -> str:
    """Say how long the analysed scans are, and how many of them are flagged."""
    used = content.quality[content.quality.reason == ""]
    text = f"Of {counted(len(used), 'analysed scan')}, {(used['flags'] != '').sum():,} had a flag."
    if used.minutes.count():
        text += (
            f" They kept {used.minutes.min():.1f} to {used.minutes.max():.1f} minutes, with a "
            f"median of {used.minutes.median():.1f}."
        )
    return f"{text} quality.tsv in the run folder has every scan."


def flagged_table(content: RunContent) -> PageTable | None:
    """Return the first flagged scans, with those that were analysed first, or None."""
    rows = content.quality[content.quality.volumes_kept.notna() & (content.quality["flags"] != "")]
    rows = rows.sort_values("reason", key=lambda reason: reason != "", kind="stable")
    body = [
        [row.participant_id, row.run, row.site, row.details, "no" if row.reason else "yes"]
        for row in rows[:MOST_FLAGGED_ROWS].itertuples()
    ]
    return (
        PageTable(["participant", "run", "site", "what was found", "analysed"], body)
        if body
        else None
    )
