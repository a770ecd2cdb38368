"""Whether one site drives an effect: the table of the leading pairs by site."""

import numpy as np
import pandas as pd

from voxfc_cli.analysis.findings.layout import pair_table
from voxfc_cli.analysis.findings.part import Part
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.sites import SiteEvidence, check_sites
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model import Array
from voxfc_cli.model.inference import t_test
from voxfc_cli.model.inference.verdicts import VERDICTS, Verdict
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.sites import inconsistency
from voxfc_cli.report.content import LEADING_PAIRS, MOST_PAIRS_IN_A_FOREST
from voxfc_cli.state.selection import Selection

MOST_NAMED_PAIRS = 1000
CAUSES = {
    Verdict.TOO_FEW: "too few of its participants have both regions, for this formula",
    Verdict.TERM_UNSEEN: "it does not vary there, or follows from the other terms",
    Verdict.ONE_PARTICIPANT: "it rests on a single participant there",
    Verdict.ONE_CLUSTER: "it rests on a single person or family there",
}


def _chosen(leading: pd.DataFrame, terms: list[str], named: Array) -> Array:
    """The places of the pairs that the report shows, and of the clearest that were named."""
    p = np.column_stack([leading.p[leading.term == term] for term in terms])
    lowest = np.fmin.reduce(p, axis=1)
    shown = np.flatnonzero(np.isfinite(lowest))
    if len(shown) > MOST_PAIRS_IN_A_FOREST:
        shown = np.argsort(p, axis=0, kind="stable")[:LEADING_PAIRS].ravel()
    return np.union1d(shown, named[np.argsort(lowest[named], kind="stable")[:MOST_NAMED_PAIRS]])


def _table(selection: Selection, terms: list[str], found: SiteEvidence) -> pd.DataFrame:
    def field(name: str) -> Array:
        """Within and without, each as pairs × methods × terms × sites."""
        values = np.array([getattr(effects, name) for effects in found.effects.values()])
        shape = len(values), len(found.places), 2, len(found.sites), -1
        return values.reshape(shape).transpose(2, 1, 0, 4, 3)

    estimate, se = field("estimate"), field("se")
    p, half_width = t_test(estimate, se, field("df"))
    numbers = {"estimate": estimate, "se": se}
    numbers |= {"ci_low": estimate - half_width, "ci_high": estimate + half_width, "p": p}
    table = pair_table(
        selection,
        found.places,
        [{"method": list(found.effects)}, {"term": terms}, {"site": found.sites}],
        n=field("n")[0],
        **{name: values[0] for name, values in numbers.items()},
        **{f"{name}_without": values[1] for name, values in numbers.items()},
        i2=inconsistency(estimate[0], se[0])[..., None],
        status=field("verdict")[0],
    )
    reworded = {
        VERDICTS[verdict][1]: f"This site cannot estimate the term: {cause}."
        for verdict, cause in CAUSES.items()
    }
    return table.assign(message=table.message.cat.rename_categories(reworded))


def site_findings(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    leading: pd.DataFrame,
    named: Array,
) -> Part:
    """`leading` has the primary method's coefficients, and `named` the places of --pair."""
    terms = design.terms_of_interest
    if design.n_sites < 2 or not terms or not len(places := _chosen(leading, terms, named)):
        return Part()
    found = check_sites(selection, design, plan, evidence, places)
    text = f"sites.tsv has only the {MOST_NAMED_PAIRS:,} named pairs with the lowest p."
    notes = [text] * (len(named) > MOST_NAMED_PAIRS)
    return (
        Part({"sites": _table(selection, terms, found)}, notes=notes) if found.effects else Part()
    )
