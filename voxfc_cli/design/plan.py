"""From a design to the plan that every pair shares, and how many people stand behind it."""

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
MIN_CARRIED = 0.3  # of the largest share in a term's variance, for a person or cluster to be named
FEWEST_FLIPPED = 6  # people, from which fewer than 5% of all flips give them one and the same sign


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


def tests_of(design: Design, terms: Iterable[str]) -> dict[str, int]:
    """Return the place among the plan's tests of each of these terms that the design has.

    The tests are the distinct contrasts, followed by the joint tests.
    """
    contrasts, places = distinct_contrasts(design)
    every = zip(design.contrasts, places, strict=True)
    known = {contrast.name: k for contrast, k in every if contrast.kind == "coefficient"}
    known |= {name: k for k, name in enumerate(design.joint, len(contrasts))}
    return {term: known[term] for term in terms if term in known}


def numbered(labels: Iterable[object]) -> Array:
    """Number the labels from 0, in their sorted order."""
    return np.unique(list(labels), return_inverse=True)[1]


def design_plan(design: Design) -> Plan:
    """Return as much of a plan as the design alone decides: one with no random draws."""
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
    contrasts, places = distinct_contrasts(design)
    permuted = {place for place, c in zip(places, design.contrasts, strict=True) if c.permutable}
    joint = [term.places for term in design.joint.values()]
    permuted |= {k for k, own in enumerate(joint, len(contrasts)) if permuted.issuperset(own)}
    return Plan(
        design=design.matrix,
        included=design.included,
        contrasts=contrasts,
        groups=sites,
        resamples=0,
        seed=0,
        refit=False,
        joint=[np.array(columns) for columns in joint],
        permuted=sorted(permuted),
        sites=sites,
        clusters=clusters,
        person_means=means,
    )


def make_plan(
    design: Design, settings: RegressSettings, n_pairs: int, groups: dict[str, str], own_fits: bool
) -> Plan:
    """Return the plan of an analysis.

    Args:
        design: The design matrix and its contrasts.
        settings: Those of `regress`.
        n_pairs: The number of pairs. With few, each resample is refitted.
        groups: Each participant's Step 1 group, within which the bootstrap draws.
        own_fits: Whether Step 1 was fitted to each participant alone.
    """
    plan = design_plan(design)
    numbers = numbered(groups[found.participant] for found in design.observations)
    return replace(
        plan,
        # Participants' own λ² move together only through shrinkage, which is within sites.
        groups=plan.groups if own_fits else numbers,
        resamples=settings.bootstrap,
        seed=settings.seed,
        refit=n_pairs <= FEW_PAIRS and not plan.clusters,
        plug_in=settings.plug_in,
        own_fits=own_fits,
        permuted=plan.permuted if settings.permutations else [],
        n_permutations=settings.permutations,
        side=settings.side,
    )


def flipped_terms(design: Design) -> dict[str, int]:
    """Return the terms that rest on a small group of unrelated people, with that group's size.

    Their family-wise tests flip signs, where those of other terms permute. Differences of two
    levels count as terms. A design with clusters has none.
    """
    sizes = design_plan(design).small_groups
    places = zip(design.contrasts, distinct_contrasts(design)[1], strict=True)
    return {contrast.name: sizes[k] for contrast, k in places if k in sizes}


def support_warnings(design: Design, plan: Plan) -> list[str]:
    """Warn of terms that rest on too few people or clusters for their tests."""
    return _few_degrees_warnings(design, plan) + _few_flips_warnings(design, plan)


def _few_degrees_warnings(design: Design, plan: Plan) -> list[str]:
    """Warn of terms that rest on a single person or cluster, or on few, and name those."""
    clusters = plan.clusters or Clusters(np.arange(len(plan.design)))
    counts = plan.included[None] * 1.0
    correction = ClusterCorrection(plan.basis, counts, plan.basis.null_space(counts), clusters)
    dependence, alone, thin = design.dependence, [], []
    owners = zip(clusters.of_row[design.included], design.analysed, strict=True)
    names = {number: dependence.cluster_of[found.participant] for number, found in owners}
    terms = [term for term in design.terms_of_interest if term not in design.joint]
    terms += [design.contrasts[k].name for k in sorted(design.basis_places)]
    if plan.clusters:
        terms = ["Intercept", *terms]
    for term, k in tests_of(design, terms).items():
        contrast = plan.basis_contrasts[[k]]
        degrees = round(correction.per_contrast(contrast, [])[1].item(), 1)
        if np.isnan(degrees):
            unseen = correction.unseen_by_cluster(contrast)[0]
            alone.append(f"{term} (on {names[unseen.argmax()]})")
        elif degrees < FEWEST_DEGREES:
            shares = np.bincount(clusters.of_row, plan.column(k) ** 2).round(9)
            order = np.argsort(-shares, kind="stable")
            carriers = order[shares[order] >= MIN_CARRIED * shares.max()]
            named = some((names[number] for number in carriers), 5)
            thin.append(f"{term} ({degrees:.1f}, mostly on {named})")
    unit, units = "participant", "participants"
    if dependence.cluster:
        unit, units = f"cluster of '{dependence.cluster}'", f"clusters of '{dependence.cluster}'"
    warnings = []
    if alone:
        warnings.append(
            f"These terms each rest on a single {unit}, so they have no SE and are not estimated: "
            f"{some(alone)}. Check those values for mistakes. If they are right, add data in which "
            "the term varies, or merge a rare level with another."
        )
    if thin:
        warnings.append(
            f"These terms rest on so few {units} that they have under {FEWEST_DEGREES} degrees of "
            f"freedom: {some(thin)}. Their intervals and p-values are unreliable. Check those "
            "values for mistakes. If they are right, merge levels, transform the covariate, or "
            "add data."
        )
    return warnings


def _few_flips_warnings(design: Design, plan: Plan) -> list[str]:
    """Warn of terms whose small group has too few patterns of signs for a small family-wise p."""
    sizes = plan.small_groups
    few = [
        f"{term} ({sizes[k]} people, floor {0.5 ** sizes[k]:.2f})"
        for term, k in tests_of(design, design.terms_of_interest).items()
        if 1 < sizes.get(k, 0) < FEWEST_FLIPPED
    ]
    if not few:
        return []
    return [
        "These terms rest on so small a group that their family-wise tests have little power: "
        f"{some(few)}. However large the effect, p_fwer may stay near that floor, and the omnibus "
        "test's p near twice the floor. Do not take a large p there for the absence of an effect. "
        "Read the p of a few pairs that were chosen beforehand, or add people to the group."
    ]


def count_dependent(design: Design, plan: Plan) -> Dependent | None:
    """Count the analysed rows and clusters, or return None if the rows are independent."""
    if not design.dependence.columns:
        return None
    sizes = Counter(design.dependence.cluster_of[found.participant] for found in design.analysed)
    return Dependent(
        n_rows=sizes.total(),
        n_clusters=len(sizes),
        cluster_rows=(min(sizes.values()), max(sizes.values())),
        within=[term for term in design.terms_of_interest if design.is_within(term)],
        person_means=plan.basis.size > design.matrix.shape[1],
    )
