"""The page's plain tables: fitted levels, further tests, and what was left out.

What each method found for a term, in a few sentences.

Where an effect lies, in sentences and short tables: networks, components and all pairs.

Why to trust an effect, in sentences and short tables: motion, sites, noise and the fits.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.report.content import ABSENT, Content, RunContent, interval, number, p_is, p_value
from voxfc_cli.results import FDR
from voxfc_cli.run.older_releases import has_checks


class PageTable(NamedTuple):
    head: list[str]
    body: list[list[str]]


def fitted_tables(content: Content) -> dict[str, PageTable]:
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
        tables[factor] = PageTable(["pair", "method", *levels], body)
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


def _answer(content: Content, term: str, method: str) -> str:
    """What one method found for one term."""
    rows = content.series[term, method]
    estimated = rows.dropna(subset="p")
    if estimated.empty:
        return "No estimate. The warnings say why."
    found, best = estimated[estimated.q < FDR], estimated.loc[estimated.p.idxmin()]
    pairs = counted(len(estimated), "pair") + (
        " that could be estimated" if len(estimated) < len(rows) else ""
    )
    if found.empty:
        text = f"No evidence of an effect among the {pairs} at a false discovery rate of 5%."
    else:
        higher = int((found.estimate > 0).sum())
        text = (
            f"An effect in {len(found):,} of {pairs} at a false discovery rate of 5%: "
            f"{higher:,} positive, {len(found) - higher:,} negative."
        )
        if found.p_fwer.count():
            text += (
                f" Of these, {(found.p_fwer < FDR).sum():,} passed the stricter family-wise test."
            )
        if marked := int(found.homogeneity_warning.sum()):
            text += f" In {marked:,} a region's homogeneity changes too, so noise may be the cause."
        if weak := int((found.status == "weak").sum()):
            text += f" The estimate is marked weak in {weak:,}."
    if len(found) or content.has_few_pairs:
        text += (
            f" {'Clearest' if len(found) else 'Closest'}: "
            f"{content.pair_name(best.roi_a, best.roi_b)}, "
            f"{number(best.estimate, best.se)} (95% CI "
            f"{interval(best.ci_low, best.ci_high, best.se)})"
            f"{_as_correlations(content, term, best)}."
        )
    return text


def answers(content: Content, term: str) -> dict[str, str]:
    """The primary method's answer, then the others', with those that have none last."""
    checks = sorted(content.methods[1:], key=lambda m: not content.series[term, m].p.count())
    return {method: _answer(content, term, method) for method in [content.primary, *checks]}


def _as_correlations(content: Content, term: str, row: Any) -> str:
    compared, fitted = content.level_of(term), content.tables["fitted"]
    if compared is None or any(":" in other for other in content.terms):
        return ""
    factor, level, reference = compared
    own = fitted[(fitted.roi_a == row.roi_a) & (fitted.roi_b == row.roi_b)]
    values = (
        own[(own.method == row.method) & (own.factor == factor)]
        .set_index("level")
        .correlation.dropna()
    )
    if not {level, reference} <= set(values.index):
        return ""
    return (
        f", a correlation of {values[level]:z.2f} for {level} against "
        f"{values[reference]:z.2f} for {reference}"
    )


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


def network_table(content: Content, term: str) -> PageTable | None:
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
    return PageTable(["networks", "edges", "mean effect", "95% CI", "p", "q", "p (FWE)"], body)


def about_networks(content: Content) -> str:
    if not has_checks(content.record):
        return ""
    if (found := content.record.networks) is None:
        return "No networks are known for these regions. Give them with --networks."
    text = f"The {counted(found.n_networks, 'network')} come from {found.source}."
    if without := [f"{content.short_name(label)} ({label})" for label in found.without]:
        text += f" In no network, and so in no mean of networks: {some(without, 40)}."
    return text


def about_motion(content: Content) -> str:
    if (found := content.record.motion) is None:
        return (
            "Head motion was not checked. That needs confounds tables, a column mean_fd, or "
            "another column named with --motion."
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
    if not (found := content.record.motion) or not found.qcfc:
        return None
    body = [
        [
            method,
            f"{own.median:.3f}",
            ABSENT if own.by_distance is None else f"{own.by_distance:z.2f}",
        ]
        for method in content.methods
        if (own := found.qcfc.get(method))
    ]
    return PageTable(["method", "median size of QC-FC", "its rank correlation with distance"], body)


def motion_terms_table(content: Content) -> PageTable | None:
    """Whether motion differs with each term, and what allowing for it does to the findings."""
    if (shifts := content.tables.get("motion_terms")) is None or shifts.empty:
        return None
    body = []
    for shift in shifts.itertuples():
        counts = [ABSENT] * 3
        if len(rows := content.rows_of("motion_effects", shift.term, content.checked_method)):
            before, after = rows.q_without < FDR, rows.q_with < FDR
            counts = [f"{own.sum():,}" for own in (before, after, before & after)]
        body.append([shift.term, number(shift.estimate, shift.se), p_value(shift.p), *counts])
    pairs = [f"pairs at q < {FDR} without motion", "with motion", "in both"]
    return PageTable(["term", "change in motion", "p, by ranks", *pairs], body)


def motion_pairs_table(content: Content) -> PageTable | None:
    """The leading pairs, each fitted both ways."""
    body = []
    for term in content.terms:
        if len(rows := content.rows_of("motion_effects", term, content.checked_method)):
            leading = content.leading(term)[["roi_a", "roi_b"]]
            for row in leading.merge(rows).to_dict("records"):
                cells = [term, content.pair_name(row["roi_a"], row["roi_b"])]
                for side in ("without", "with"):
                    estimate, se, q = (row[f"{name}_{side}"] for name in ("estimate", "se", "q"))
                    cells += [f"{number(estimate, se)} ({number(se, se)})", p_value(q)]
                body.append(cells)
    head = ["term", "pair", "without motion (SE)", "q", "with motion (SE)", "q"]
    return PageTable(head, body) if body else None


def about_sites(content: Content) -> str:
    if "sites" in content.tables:
        return (
            f"The pairs with the lowest p, fitted by {content.checked_method} within each site and "
            "with each site left out. They were chosen on these same data, so the sites agree on "
            "them more than they would on new data. I² is the share of the sites' scatter beyond "
            "chance; sites of about ten people inflate it."
        )
    if content.record.n_sites < 2:
        return "There is one site."
    return "No effect was estimated by site."


def sites_table(content: Content, term: str) -> PageTable | None:
    body = []
    for pair, rows in content.site_rows(term):
        own, others = rows.estimate.dropna(), rows.dropna(subset="p_without")
        worst = others.loc[others.p_without.idxmax()] if len(others) else None
        span = others.estimate_without.min(), others.estimate_without.max()
        body.append(
            [
                content.pair_name(pair.roi_a, pair.roi_b),
                number(pair.estimate, pair.se),
                f"{(np.sign(own) == np.sign(pair.estimate)).sum()} of {len(own)}",
                f"{rows.i2.iloc[0]:.0%}" if rows.i2.count() else ABSENT,
                interval(*span, pair.se),
                ABSENT if worst is None else f"{p_value(worst.p_without)} ({worst.site})",
            ]
        )
    head = ["pair", "all sites", "sites of that sign", "I²", "with one site left out"]
    return PageTable([*head, "highest p, and without which"], body) if body else None


def silent_sites(content: Content, term: str) -> list[str]:
    """Those that give no estimate for a leading pair, with the reason."""
    if not (panels := content.site_rows(term)):
        return []
    rows = pd.concat(own for _, own in panels)
    found = [
        f"{some(own.site.unique(), 20)}: {message}"
        for message, own in rows[rows.estimate.isna()].groupby("message", sort=False)
    ]
    needed = rows.site[rows.estimate_without.isna()].unique()
    text = f"Without {some(needed, 20)}, the other sites give no estimate."
    return found + [text] * bool(len(needed))


def about_noise(content: Content) -> list[str]:
    """What the primary method allows for, and the signs that noise differs with a term."""
    allowed = {
        "scans": "allows for local noise that differs between people, if it dies out within "
        f"{content.record.settings.min_distance:g} mm. Wider noise counts as signal.",
        "fits": "allows for local noise that differs between the groups of Step 1, and not within "
        "them.",
        "nobody": "does not allow for local noise, so it falls wherever a region is noisier.",
    }
    sentences = [f"{content.primary} {allowed[METHODS[content.primary].allows_for_noise]}"]
    for method in content.methods:
        rows = content.series[content.terms[0], method]
        if "reliability" in rows and rows.reliability.count():
            sentences.append(
                "The reliability, about the share of the region means' variance that is signal, "
                f"has a median of {rows.reliability.median():.2f}, and is under 0.5 in "
                f"{counted((rows.reliability < 0.5).sum(), 'pair')}."
            )
    for term in content.terms:
        marked = max(content.series[term, m].homogeneity_warning.sum() for m in content.methods)
        sentences += [
            f"In {counted(marked, 'pair')}, a region's homogeneity moves with {term}. The table of "
            "all pairs marks them, under the methods that do not allow for it."
        ] * bool(marked)
    return sentences


def about_fits(content: RunContent) -> str:
    if content.covariance.empty:
        return "Step 1 has not been run, so there are no covariance fits."
    fitted, doubted = content.covariance.dropna(subset="lambda2"), content.record.misfits
    return (
        f"Of {counted(len(fitted), 'fit')}, {(fitted.status == 'boundary').sum():,} lie on a "
        f"boundary and {(fitted.lambda2 < 0.01).sum():,} have λ² below 0.01. Boundaries are usual "
        "on real scans; they rule out latent only where λ² vanishes."
    ) + f" The correlogram contradicts {len(doubted):,} of the others." * bool(doubted)
