"""The conclusions in plain words: those that open the page, and those that open its checks.

They use no method's name and no abbreviation that the page has not explained before them.
"""

import numpy as np
import pandas as pd

from voxfc_cli.errors import counted, listed, some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.report.content import Content
from voxfc_cli.report.sections import fitted_correlations, networks_in_words, significant_networks
from voxfc_cli.results import CHECKS, FDR

# Pairs move together, so their median QC-FC can stray this far from its level by chance.
NOTABLE_QCFC, STRONG_QCFC = 1.5, 2.5  # as multiples of that level
HIGH_I2 = 0.5
CHECKED_AGAINST = {
    "with_motion": "head motion",
    "with_mean_fc": "overall connectivity",
    "at_distance": "local noise",
    "without_one": "any one person's influence",
}


def title(content: Content) -> str:
    """Return the page's title, which names the covariates of interest."""
    names = [name for term in content.record.terms for name in content.record.covariates_in(term)]
    return f"Connectivity by {some(dict.fromkeys(names))}" if names else "Mean connectivity"


def opening_terms(content: Content) -> list[str]:
    """Return the terms that the page opens with: all but the single coefficients of a curve."""
    record = content.record
    curves = [record.covariates_in(term) for term, words in record.joint.items() if "curv" in words]
    return [k for k in content.terms if k in record.joint or record.covariates_in(k) not in curves]


def _direction(content: Content, term: str, found: pd.DataFrame) -> str:
    """Say which way a term's significant effects go."""
    record, up = content.record, int((found.estimate > 0).sum())
    start, words = "The effect is", ("positive", "negative")
    if compared := record.level_of(term):
        start, words = f"In the {compared[1]} group, connectivity is", ("higher", "lower")
        if record.dependent and term in record.dependent.within:
            start = f"For {compared[1]}, connectivity is"
    elif [record.name_of(term)] == record.covariates_in(term) and "[" not in term:
        start, words = f"As {record.name_of(term)} increases, connectivity", ("rises", "falls")
    if up in (0, len(found)):
        where = " in all of them" if len(found) > 1 else ""
        return f"{start} {words[0 if up else 1]}{where}."
    return f"{start} {words[0]} in {up:,} of them, and {words[1]} in {len(found) - up:,}."


def _held_at(content: Content, term: str) -> list[str]:
    """Say at which value of each covariate that a term interacts with its own effect is taken."""
    record, others = content.record, set[str]()
    own = set(record.covariates_in(term))
    for names in map(record.covariates_in, record.terms):
        if own and own < set(names):
            others.update(names)
    values = {name: "0" for name in record.terms if "[" not in name}
    values |= {found[0]: found[2] for found in map(record.level_of, record.terms) if found}
    return [f"{k} is {values.get(k, 'at its baseline')}" for k in sorted(others - own)]


def finding(content: Content, term: str) -> str:
    """Say in how many pairs a term has a significant effect, and in which direction."""
    record, found = content.record, content.findings[term]
    if not (tested := content.series[term, content.primary].p.count()):
        return "No pair of regions could be estimated. The warnings say why."
    if len(earlier := content.tables.get("replication", [])) and term in set(earlier.term):
        return record.conclusions[term]
    pairs = f"{counted(tested, 'pair')} of regions"
    if tested < record.n_pairs:
        pairs += " that could be estimated"
    sentences = [f"No significant effect in the {pairs}."]
    if len(found):
        sentences = [f"A significant effect in {len(found):,} of {pairs}."]
        if term not in record.joint:
            sentences.append(_direction(content, term, found))
    elif len(networks := significant_networks(content, term)):
        where = some((networks_in_words(row) for _, row in networks.iterrows()), 2)
        sentences.append(f"The mean over many pairs does show one: {where}.")
    if record.settings.side and term not in record.joint:
        side = "positive" if record.settings.side > 0 else "negative"
        sentences.append(f"Only {side} effects were tested for.")
    if values := _held_at(content, term):
        sentences.append(f"This is the effect where {listed(values)}.")
    rows = content.series[term, content.primary]
    if (margin := record.settings.equivalence) and rows.q_equivalence.count():
        small = counted((rows.q_equivalence < FDR).sum(), "pair")
        sentences.append(f"The effect is shown to be smaller than ±{margin:g} in {small}.")
    return " ".join(sentences)


def _verdicts(found: pd.DataFrame) -> pd.DataFrame:
    """Return whether each finding holds, with a column for each check that was made."""
    verdicts = pd.DataFrame({name: found[f"holds_{name}"] for name in CHECKS})
    return verdicts.dropna(axis="columns", how="all")


def _appearing(content: Content, term: str) -> str:
    """Say how many pairs are significant only once head motion is allowed for, if any."""
    if (checks := content.tables.get("checks")) is None:
        return ""
    count = (checks.appears & (checks.term == term) & (checks.check == "with_motion")).sum()
    if not count:
        return ""
    pairs = counted(count, "other pair" if len(content.findings[term]) else "pair")
    return (
        f"With head motion allowed for, {pairs} {'become' if count > 1 else 'becomes'} significant."
    )


def whether_it_holds(content: Content, term: str) -> str:
    """Say how many of a term's findings hold under the checks, and which checks they fail."""
    made = _verdicts(found := content.findings[term])
    if found.empty or content.record.settings.replicate:
        return _appearing(content, term)
    if made.empty:
        return "This has not been checked against head motion or noise."
    held, against = (
        int(made.fillna(False).all(axis=1).sum()),
        listed([CHECKED_AGAINST[k] for k in made]),
    )
    if held == len(found):
        which = {1: "It holds", 2: "Both hold"}.get(held, f"All {held:,} hold")
        sentences = [f"{which} when checked against {against}."]
    else:
        which = f"{held:,} of them {'hold' if held > 1 else 'holds'}"
        if not held:
            which = "This is in doubt: " + ("none holds" if len(found) > 1 else "it does not hold")
        failed = (len(found) - made.sum()).loc[lambda counts: counts > 0]
        causes = listed([f"{CHECKED_AGAINST[k]} may explain {n:,}" for k, n in failed.items()])
        sentences = [f"{which} under every check. {causes[0].upper()}{causes[1:]}."]
    if unmade := [CHECKED_AGAINST[name] for name in CHECKS if name not in made]:
        sentences.append(f"Not checked: {listed(unmade)}.")
    return " ".join([*sentences, _appearing(content, term)]).strip()


def clearest(content: Content, term: str) -> str:
    """Name a term's clearest significant pair, with its correlations if the term compares two."""
    if (found := content.findings[term]).empty or content.record.settings.replicate:
        return ""
    row = found.iloc[0]
    a, b = content.full_names[row.roi_a], content.full_names[row.roi_b]
    which = "The clearest pair" if len(found) > 1 else "The pair"
    return f"{which} is {a} with {b}{fitted_correlations(content, term, row)}."


def _holding(content: Content, check: str) -> tuple[int, int]:
    """Count the findings of all terms that hold under a check, and those that it was made for."""
    verdicts = pd.concat(found[f"holds_{check}"] for found in content.findings.values())
    return int(verdicts.sum()), int(verdicts.count())


def _has_findings(content: Content) -> bool:
    return any(len(found) for found in content.findings.values())


def _explained_by(content: Content, check: str, cause: str, when: str) -> str:
    """Say whether a cause may explain the findings, by how many hold under its check."""
    held, checked = _holding(content, check)
    if not _has_findings(content):
        return f"No pair is significant, so there is no finding for {cause} to explain."
    if not checked:
        return f"The findings could not be checked against {cause}, so it is not ruled out."
    verdict = f"{cause.capitalize()} may explain {'most' if held else 'all'} of the findings"
    if held == checked:
        verdict = f"There is no sign that {cause} explains the findings"
    elif 2 * held >= checked:
        verdict = f"{cause.capitalize()} may explain some of the findings"
    return f"{verdict}: {held:,} of {checked:,} {'holds' if held == 1 else 'hold'} {when}."


def of_motion(content: Content) -> str:
    """Say whether head motion may explain the findings, and how far connectivity goes with it."""
    if (motion := content.record.motion) is None:
        return "Head motion was not checked, so it is not ruled out."
    sentences = [_explained_by(content, "with_motion", "head motion", "with motion in the model")]
    if motion.is_in_formula:
        sentences = ["The formula has head motion, so the results allow for its linear effect."]
    if own := motion.qcfc.get(content.primary):
        ratio, how = own.median / motion.chance, "shows little sign of head motion"
        if ratio >= NOTABLE_QCFC:
            how = f"goes {'strongly' if ratio >= STRONG_QCFC else 'somewhat'} with head motion"
        sentences.append(
            f"Connectivity {how}: its correlation with motion across people (QC-FC) is "
            f"{ratio:.1f} times the size that chance gives."
        )
    shifts = content.tables["motion_terms"]
    moving = shifts.term[shifts.p < FDR].map(content.record.covariates_in)
    if names := list(dict.fromkeys(name for own in moving for name in own)):
        sentences.append(f"Motion differs with {listed(names)}, so it can fake or hide an effect.")
    return " ".join(sentences)


def of_sites(content: Content) -> str:
    """Say whether the clearest findings rest on one site, and whether the sites agree."""
    if content.record.n_sites < 2:
        return "There is one site, so sites cannot be compared."
    panels = [(term, *panel) for term in content.terms for panel in content.site_rows(term)]
    if not panels:
        return "No effect was estimated by site."
    found = [rows for term, pair, rows in panels if pair.Index in content.findings[term].index]
    noun = "finding" if found else "pair"
    sentences = ["No pair is significant, so there is no finding for one site to drive."]
    if found:
        # A refit that gives no estimate has not shown that the other sites bear the finding out.
        needed = [rows.site[~(rows.p_without < FDR)] for rows in found]
        sentences = [
            "No single site drives the clearest findings: each holds without any one site."
        ]
        if count := sum(len(sites) > 0 for sites in needed):
            sentences = [
                f"{count:,} of the {counted(len(found), 'clearest finding')} may rest on a single "
                f"site: p is no longer under {FDR} without {some(pd.concat(needed).unique(), 3)}."
            ]
    i2 = np.array([rows.i2.iloc[0] for rows in found or [panel[2] for panel in panels]])
    if len(i2 := i2[np.isfinite(i2)]):
        share = f"up to {i2.max():.0%} of their scatter is beyond chance (I²)"
        if high := int((i2 > HIGH_I2).sum()):
            sentences.append(
                f"The sites disagree on the size of {high:,} of the "
                f"{counted(len(i2), f'clearest {noun}')}: {share}."
            )
        else:
            sentences.append(f"The sites broadly agree on the clearest {noun}s: {share}.")
    return " ".join(sentences)


def of_noise(content: Content) -> str:
    """Say whether local noise may explain the findings."""
    when = "when only the voxels furthest apart are paired"
    text = _explained_by(content, "at_distance", "local noise", when)
    if METHODS[content.primary].allows_for_noise == "nobody":
        text += " The primary method does not allow for local noise."
    return text
