"""Some pairs' effects within each site, and with each site left out."""

from dataclasses import dataclass

import numpy as np

from voxfc_cli.analysis.inference.blocks import block_size
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.planning import functionals_of
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model import Array
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.methods import METHODS, from_statistics
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.sites import among
from voxfc_cli.state.selection import Selection


@dataclass(frozen=True)
class SiteEvidence:
    """Each method's rows run over the pairs, then within and without, then the sites."""

    sites: list[str]
    places: Array  # of the pairs
    effects: dict[str, Effects]  # of the terms of interest


def check_sites(
    selection: Selection, design: Design, plan: Plan, evidence: Evidence, places: Array
) -> SiteEvidence:
    sites = sorted({design.sites[found.name] for found in design.analysed})
    members = np.array([[site == own for own in design.sites.values()] for site in sites])
    subsets = np.vstack([members, ~members])
    plan = plan.for_errors_alone(list(functionals_of(design, design.terms_of_interest).values()))
    parts = np.array_split(subsets, -(-len(subsets) // block_size(plan)))
    at_once = max(1, block_size(plan) // len(subsets))  # 1 wherever there are several parts
    found: dict[str, list[Effects]] = {from_statistics(m): [] for m in selection.methods}
    for source, store in evidence.stores.items():
        for block in store.blocks(places, selection.pairs[places], at_once):
            for method in (method for method in found if METHODS[method].source == source):
                given = METHODS[method], block.statistics, block.signals
                found[method] += [among(*given, part, plan) for part in parts]
    effects = {method: Effects.join(own) for method, own in found.items() if own}
    for method in (method for method in effects if METHODS[method].source == "fits"):
        lacking = selection.lacking_pairs[places].repeat(len(subsets))
        effects[method].verdict[lacking] = Verdict.NO_FIT
    return SiteEvidence(sites, places, effects)
