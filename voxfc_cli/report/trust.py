"""Why to trust an effect, in sentences and short tables: motion, sites, noise and the fits."""

import numpy as np
import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.model.methods import METHODS
from voxfc_cli.report.content import ABSENT, FDR, Content, RunContent, interval, number, p_value
from voxfc_cli.report.tables import Table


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


def qcfc_table(content: Content) -> Table | None:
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
    return Table(["method", "median size of QC-FC", "its rank correlation with distance"], body)


def motion_terms_table(content: Content) -> Table | None:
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
    return Table(["term", "change in motion", "p, by ranks", *pairs], body)


def motion_pairs_table(content: Content) -> Table | None:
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
    return Table(head, body) if body else None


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


def sites_table(content: Content, term: str) -> Table | None:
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
    return Table([*head, "highest p, and without which"], body) if body else None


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
