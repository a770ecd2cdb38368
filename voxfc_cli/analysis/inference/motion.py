"""A second pass over the pairs: QC-FC, and the leading method with motion and without."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from voxfc_cli.analysis.inference.blocks import Block, in_batches
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.planning import design_plan, functionals_of
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.design.motion_models import MotionModels
from voxfc_cli.model import Array
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.methods import METHODS, from_statistics
from voxfc_cli.model.motion import motion_correlations, motion_shifts
from voxfc_cli.model.plan import Plan
from voxfc_cli.state.selection import Selection


@dataclass(frozen=True)
class MotionEvidence:
    """Effects are of the models' terms, in their order."""

    qcfc: dict[str, Array]  # by method
    df: int  # of a correlation, for a pair that everyone has
    method: str  # the one that was fitted both ways
    compared: dict[str, Effects]  # by "without" and "with"; empty if there is nothing to compare
    shifts: tuple[Array, Array, Array]  # as `motion_shifts` gives them


def _plan_for(design: Design, terms: list[str], like: Plan) -> Plan:
    """On the analysis's own resamples, so that it gives what `regress` would with that design."""
    own = design_plan(design)
    return replace(
        like,
        design=own.design,
        included=own.included,
        functionals=own.functionals[list(functionals_of(design, terms).values()) or [0]],
        clusters=own.clusters,
        person_means=own.person_means,
        joint=[],
        permuted=[],
        n_permutations=0,
    ).drawn()


def _check_batch(
    methods: list[str],
    motion: Array,
    without: Plan,
    refits: dict[str, tuple[str, Plan]],
    blocks: list[Block],
) -> tuple[dict[str, Array], dict[str, Effects]]:
    def correlations(method: str, block: Block) -> Array:
        return motion_correlations(
            METHODS[method], block.statistics, block.signals, motion, without
        )

    qcfc = {m: np.concatenate([correlations(m, block) for block in blocks]) for m in methods}
    return qcfc, {
        side: Effects.join([METHODS[m].estimate(b.statistics, b.signals, plan) for b in blocks])
        for side, (m, plan) in refits.items()
    }


def check_motion(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    models: MotionModels,
    primary: str,
    jobs: int | None,
) -> MotionEvidence:
    designs, lead = {"without": models.without, "with": models.adjusted}, from_statistics(primary)
    plans = {side: _plan_for(own, models.terms, plan) for side, own in designs.items()}
    motion, without = np.nan_to_num(models.values), plans["without"]
    estimated = [m for m, found in evidence.effects.items() if np.isfinite(found.se).any()]
    sides = list(designs) if models.terms and primary in estimated else []
    places = list(functionals_of(design, models.terms).values())
    compared = {
        side: evidence.effects[lead].of_functionals(places)
        for side in sides
        if designs[side] is design and lead == primary
    }
    qcfc = {method: np.full(len(selection.pairs), np.nan) for method in evidence.effects}
    for source, store in evidence.stores.items():
        if methods := [method for method in estimated if METHODS[method].source == source]:
            wanted = [side for side in sides if side not in compared and primary in methods]
            refits = {side: (lead, plans[side]) for side in wanted}
            work = partial(_check_batch, methods, motion, without, refits)
            batches = list(in_batches(work, store, selection.pairs, plan, jobs, "motion"))
            qcfc |= {m: np.concatenate([found[m] for found, _ in batches]) for m in methods}
            compared |= {k: Effects.join([found[k] for _, found in batches]) for k in refits}
    df = int(without.included.sum()) - without.basis.size - 1
    return MotionEvidence(qcfc, df, lead, compared, motion_shifts(motion, without))
