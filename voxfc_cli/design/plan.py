"""From a design to the plan that every pair shares, and how many clusters stand behind it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.design.edges import FEW_PAIRS
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import some
from voxfc_cli.glm.clusters import ClusterCorrection, Clusters
from voxfc_cli.glm.person_means import PersonMeans
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import Dependent
from voxfc_cli.settings import RegressSettings

FEWEST_DEGREES = 4  # under this, the t approximation fails (Tipton, 2015)


def distinct_contrasts(design: Design) -> tuple[Array, list[int]]:
    """Return the design's contrasts without repeats, so that each is estimated once.

    Returns:
        Distinct contrasts × coefficients, with the coefficients themselves first, and the place
        among these of each of `design.contrasts`.
    """
    seen: dict[bytes, int] = {}
    rows: list[Array] = []
    places = []
    for contrast in design.contrasts:
        key = (contrast.weights.round(12) + 0.0).tobytes()  # adding 0 turns −0 into 0
        if key not in seen:
            seen[key] = len(rows)
            rows.append(contrast.weights)
        places.append(seen[key])
    return np.array(rows), places


def contrasts_of(design: Design, terms: Iterable[str]) -> dict[str, int]:
    """Return the place among the distinct contrasts of each of these terms that the design has."""
    places = zip(design.contrasts, distinct_contrasts(design)[1], strict=True)
    known = {contrast.name: k for contrast, k in places if contrast.kind == "coefficient"}
    return {term: known[term] for term in terms if term in known}


def numbered(labels: Iterable[object]) -> Array:
    """Number the labels from 0, in their sorted order."""
    return np.unique(list(labels), return_inverse=True)[1]


def design_plan(design: Design) -> Plan:
    """Return as much of a plan as the design alone decides: one with no resamples."""
    dependence, people = design.dependence, [found.participant for found in design.observations]
    clusters = means = None
    if dependence.columns:
        # Those who are left out still take part in Step 1, and so in the resamples.
        known = dependence.cluster_of
        labels = [f"+{known[p]}" if p in known else f"-{p}" for p in people]
        clusters = Clusters.of(np.array(labels))
    if dependence.typical is not None:
        typical = np.zeros_like(design.matrix)
        typical[design.included] = dependence.typical
        means = PersonMeans(design.matrix, design.included, numbered(people), typical)
    sites = numbered(design.sites.values())
    return Plan(
        design=design.matrix,
        included=design.included,
        contrasts=distinct_contrasts(design)[0],
        groups=sites,
        resamples=0,
        seed=0,
        refit=False,
        joint=[np.array(columns) for columns in design.joint.values()],
        sites=sites,
        clusters=clusters,
        person_means=means,
    )


def make_plan(
    design: Design, settings: RegressSettings, n_pairs: int, groups: dict[str, str], own_fits: bool
) -> Plan:
    """Return the plan of an analysis, with its resamples and permutations drawn.

    Args:
        design: The design matrix and its contrasts.
        settings: Those of `regress`.
        n_pairs: The number of pairs. With few, each resample is refitted.
        groups: Each participant's Step 1 group, within which the bootstrap draws.
        own_fits: Whether Step 1 was fitted to each participant alone.
    """
    plan, places = design_plan(design), distinct_contrasts(design)[1]
    numbers = numbered(groups[found.participant] for found in design.observations)
    permuted = {place for place, c in zip(places, design.contrasts, strict=True) if c.permutable}
    return replace(
        plan,
        # Participants' own λ² move together only through shrinkage, which is within sites.
        groups=plan.groups if own_fits else numbers,
        resamples=settings.bootstrap,
        seed=settings.seed,
        refit=n_pairs <= FEW_PAIRS and not plan.clusters,
        plug_in=settings.plug_in,
        own_fits=own_fits,
        permuted=sorted(permuted) if settings.permutations else [],
        n_permutations=settings.permutations,
    ).drawn()


def support_warnings(design: Design, plan: Plan) -> list[str]:
    """Warn of terms that rest on a single cluster, naming it, and of those that rest on few."""
    if plan.clusters is None:
        return []
    counts = plan.included[None] * 1.0
    correction = ClusterCorrection(plan.basis, counts, plan.basis.null_space(counts), plan.clusters)
    degrees = correction.per_contrast(plan.basis_contrasts, [])[1][0]
    dependence, alone, thin = design.dependence, [], []
    for k, contrast in enumerate(design.contrasts):
        if contrast.kind != "coefficient" or (contrast.nuisance and contrast.name != "Intercept"):
            continue
        if np.isnan(degrees[k]):
            unseen = correction.unseen_by_cluster(plan.basis_contrasts[k : k + 1])[0]
            row = np.flatnonzero(plan.clusters.of_row == unseen.argmax())[0]
            cluster = dependence.cluster_of[design.observations[row].participant]
            alone.append(f"{contrast.name} (on {cluster})")
        elif degrees[k] < FEWEST_DEGREES:
            thin.append(f"{contrast.name} ({degrees[k]:.1f})")
    unit = f"cluster of '{dependence.cluster}'" if dependence.cluster else "participant"
    warnings = []
    if alone:
        warnings.append(
            f"These terms each rest on a single {unit}, so they have no SE and are not estimated: "
            f"{some(alone)}. Merge levels, take the term out, or add data in which it varies."
        )
    if thin:
        warnings.append(
            f"These terms rest on so few clusters that they have under {FEWEST_DEGREES} degrees of "
            f"freedom: {some(thin)}. Their intervals and p-values are unreliable."
        )
    return warnings


def count_dependent(design: Design, plan: Plan) -> Dependent | None:
    """Count the analysed rows and clusters, or return None if the rows are independent."""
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
