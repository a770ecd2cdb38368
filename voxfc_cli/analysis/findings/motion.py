"""Whether an effect could be head motion: its tables, summary and warnings."""

import numpy as np
import pandas as pd
from scipy import special

from voxfc_cli.analysis.findings.layout import pair_table
from voxfc_cli.analysis.findings.part import Part
from voxfc_cli.analysis.inference.motion import MotionEvidence
from voxfc_cli.errors import some
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.design.motion_models import MotionModels
from voxfc_cli.model import Array
from voxfc_cli.model.inference import benjamini_hochberg, t_test
from voxfc_cli.report.content import FDR
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.result_records import MotionSummary, QcFc

FEWEST_PAIRS_TO_RANK = 10


def _over_pairs(qcfc: Array, distance: Array) -> QcFc:
    both = pd.DataFrame({"qcfc": qcfc, "distance": distance}).dropna()
    can_rank = len(both) >= FEWEST_PAIRS_TO_RANK and both.nunique().min() > 1
    ranked = float(both.corr("spearman").iloc[0, 1]) if can_rank else None
    return QcFc(median=float(np.nanmedian(np.abs(qcfc))), by_distance=ranked)


def _by_chance(df: int) -> float:
    """The median size of a correlation between unrelated normal values."""
    t = special.stdtrit(max(df, 1), 0.75)
    return float(t / np.sqrt(max(df, 1) + t**2))


def _people(design: Design, models: MotionModels) -> pd.DataFrame:
    rows = design.observations
    return pd.DataFrame(
        {
            "participant_id": [found.participant for found in rows],
            "repeated": [found.value or "" for found in rows],
            "site": list(design.sites.values()),
            "motion": models.values,
            "included": design.included,
        }
    )


def _shifts(models: MotionModels, found: MotionEvidence) -> pd.DataFrame:
    """How motion itself differs with each term, given the others."""
    estimate, se, p = (values[: len(models.terms)] for values in found.shifts)
    terms = pd.array(models.terms, "string")
    return pd.DataFrame({"term": terms, "estimate": estimate, "se": se, "p": p})


def _compared(selection: Selection, models: MotionModels, found: MotionEvidence) -> pd.DataFrame:
    columns: dict[str, Array] = {}
    for side in ("without", "with"):
        own = found.compared[side]
        p = t_test(own.estimate, own.se, own.df)[0]
        numbers = {"estimate": own.estimate, "se": own.se, "p": p, "q": benjamini_hochberg(p)}
        columns |= {f"{name}_{side}": values[:, None] for name, values in numbers.items()}
    axes = [{"method": [found.method]}, {"term": models.terms}]
    n = found.compared["with"].n[:, None, None]
    return pair_table(selection, np.arange(len(selection.pairs)), axes, **columns, n=n)


def _warning(models: MotionModels, shifts: pd.DataFrame, compared: pd.DataFrame | None) -> str:
    """`shifts` has the terms that motion differs with."""
    column = models.motion.column
    sizes = (f"{row.term} ({row.estimate:+.2g}, p = {row.p:.1g})" for row in shifts.itertuples())
    text = (
        f"Head motion ({column}) differs with {some(sizes, 4)}, so it may fake or hide an effect."
    )
    if compared is not None:
        found = (
            (compared[["q_without", "q_with"]] < FDR).groupby(compared.term, observed=True).sum()
        )
        counts = (f"{found.q_without[k]:,} and {found.q_with[k]:,} for {k}" for k in shifts.term)
        text += f" Pairs at q < {FDR}, without it in the model and with it: {some(counts, 4)}."
    if models.is_in_formula:
        return f"{text} The formula has it, but no term removes all of its effect."
    return f"{text} Consider '+ {column}' in the formula, or --max-mean-fd."


def motion_findings(
    selection: Selection,
    design: Design,
    models: MotionModels,
    found: MotionEvidence,
    centres: Array,
) -> Part:
    """`centres` has a row for each of the selection's regions."""
    a, b = np.searchsorted(selection.labels, selection.pairs).T
    distance = np.linalg.norm(centres[a] - centres[b], axis=1)
    tables = {
        "motion": pair_table(
            selection,
            np.arange(len(distance)),
            [{"method": list(found.qcfc)}],
            distance_mm=distance[:, None],
            qcfc=np.column_stack(list(found.qcfc.values())),
        ),
        "motion_terms": (shifts := _shifts(models, found)),
        "motion_people": _people(design, models),
    }
    if found.compared:
        tables["motion_effects"] = _compared(selection, models, found)
    summary = MotionSummary(
        column=models.motion.column,
        is_from_confounds=models.motion.is_from_confounds,
        is_in_formula=models.is_in_formula,
        n_rows=int(models.without.included.sum()),
        chance=_by_chance(found.df),
        qcfc={m: _over_pairs(r, distance) for m, r in found.qcfc.items() if np.isfinite(r).any()},
    )
    shifted = shifts[shifts.p < FDR]
    warnings = [_warning(models, shifted, tables.get("motion_effects"))] if len(shifted) else []
    return Part(tables, {"motion": summary}, warnings=warnings)
