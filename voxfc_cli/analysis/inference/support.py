"""Whether enough clusters stand behind each term of a design."""

import numpy as np

from voxfc_cli.errors import some
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model.inference.cr2 import ClusterCorrection
from voxfc_cli.model.plan import Plan

FEWEST_DEGREES = 4  # under this, the t approximation fails (Tipton, 2015)


def support_warnings(design: Design, plan: Plan) -> list[str]:
    """Names the cluster that alone carries a term, and the terms that few clusters carry."""
    if plan.clusters is None:
        return []
    counts = plan.included[None] * 1.0
    correction = ClusterCorrection(
        plan.basis, counts, plan.basis.blind_spots(counts), plan.clusters
    )
    degrees = correction.separately(plan.rows, [])[1][0]
    dependence, alone, thin = design.dependence, {}, []
    for k, question in enumerate(design.questions):
        if question.kind != "coefficient" or (question.nuisance and question.name != "Intercept"):
            continue
        if np.isnan(degrees[k]):
            unseen = correction.unseen_by_cluster(plan.rows[k : k + 1])[0]
            row = np.flatnonzero(plan.clusters.of_row == unseen.argmax())[0]
            alone[question.name] = dependence.cluster_of[design.observations[row].participant]
        elif degrees[k] < FEWEST_DEGREES:
            thin.append(f"{question.name} ({degrees[k]:.1f})")
    unit = f"cluster of '{dependence.cluster}'" if dependence.cluster else "participant"
    lone = some(f"{term} (on {label})" for term, label in alone.items())
    return [
        f"These terms each rest on a single {unit}, so they have no SE and are not estimated: "
        f"{lone}. Merge levels, take the term out, or add data in which it varies."
    ] * bool(alone) + [
        f"These terms rest on so few clusters that they have under {FEWEST_DEGREES} degrees of "
        f"freedom: {some(thin)}. Their intervals and p-values are unreliable."
    ] * bool(thin)
