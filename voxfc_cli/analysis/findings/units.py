"""Counting a design's people, rows and clusters."""

from collections import Counter

from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model.plan import Plan
from voxfc_cli.store.result_records import Dependent


def count_dependent(design: Design, plan: Plan) -> Dependent | None:
    """Nothing if the rows are taken as independent."""
    if not design.dependence.columns:
        return None
    sizes = Counter(design.dependence.cluster_of[found.participant] for found in design.analysed)
    return Dependent(
        n_rows=sizes.total(),
        n_clusters=len(sizes),
        cluster_rows=(min(sizes.values()), max(sizes.values())),
        within=list(design.dependence.within),
        person_means=plan.basis.size > design.matrix.shape[1],
    )
