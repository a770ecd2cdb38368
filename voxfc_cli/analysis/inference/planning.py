"""From a design and its participants' groups to the plan that every pair shares."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.atlases.labels import find_pair
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model import Array
from voxfc_cli.model.clusters import Clusters
from voxfc_cli.model.person_means import PersonMeans
from voxfc_cli.model.plan import MAX_REFIT_PAIRS, Plan
from voxfc_cli.state.selection import Selection


def distinct_questions(design: Design) -> tuple[Array, list[int]]:
    """The different weight vectors, coefficients first, and each question's place among them."""
    seen: dict[bytes, int] = {}
    rows: list[Array] = []
    places = []
    for question in design.questions:
        key = (question.weights.round(12) + 0.0).tobytes()
        if key not in seen:
            seen[key] = len(rows)
            rows.append(question.weights)
        places.append(seen[key])
    return np.array(rows), places


def functionals_of(design: Design, terms: Iterable[str]) -> dict[str, int]:
    """The place among the functionals of each of these coefficients that the design has."""
    places = zip(design.questions, distinct_questions(design)[1], strict=True)
    known = {question.name: k for question, k in places if question.kind == "coefficient"}
    return {term: known[term] for term in terms if term in known}


def _numbered(labels: Iterable[object]) -> Array:
    return np.unique(list(labels), return_inverse=True)[1]


def design_plan(design: Design) -> Plan:
    """As much of a plan as the design alone decides."""
    dependence, people = design.dependence, [found.participant for found in design.observations]
    clusters = means = None
    if dependence.columns:
        # Those who are left out still take part in Step 1, and so in the resamples.
        known = dependence.cluster_of
        clusters = Clusters.of(
            np.array([f"+{known[p]}" if p in known else f"-{p}" for p in people])
        )
    if dependence.typical is not None:
        typical = np.zeros_like(design.matrix)
        typical[design.included] = dependence.typical
        means = PersonMeans(design.matrix, design.included, _numbered(people), typical)
    sites = _numbered(design.sites.values())
    return Plan(
        design=design.matrix,
        included=design.included,
        functionals=distinct_questions(design)[0],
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
    selection: Selection,
    design: Design,
    *,
    resamples: int,
    permutations: int,
    plug_in: bool,
    seed: int,
) -> Plan:
    grouping, plan, places = selection.grouping, design_plan(design), distinct_questions(design)[1]
    groups = _numbered(grouping.participants[found.participant] for found in design.observations)
    permuted = {place for place, q in zip(places, design.questions, strict=True) if q.permutable}
    return replace(
        plan,
        # Participants' own λ² move together only through shrinkage, which is within sites.
        groups=plan.groups if grouping.own_fits else groups,
        resamples=resamples,
        seed=seed,
        refit=len(selection.pairs) <= MAX_REFIT_PAIRS and not plan.clusters,
        plug_in=plug_in,
        own_fits=grouping.own_fits,
        permuted=sorted(permuted) if permutations else [],
        n_permutations=permutations,
    ).drawn()


def saved_pairs(asked: Collection[str], pairs: Array, names: dict[int, str]) -> Array:
    """The places, among the pairs, of those whose y is saved."""
    if not asked:
        return np.arange(len(pairs) if len(pairs) <= MAX_REFIT_PAIRS else 0)
    return places_of(asked, pairs, names)


def places_of(asked: Collection[str], pairs: Array, names: dict[int, str]) -> Array:
    """Of pairs that are written as A:B."""
    places = {(a, b): place for place, (a, b) in enumerate(pairs.tolist())}
    wanted = {text: find_pair(text, names) for text in asked}
    if strangers := [text for text, pair in wanted.items() if pair not in places]:
        raise VoxfcError(
            f"--save-y: {some(strangers)} is not among the pairs analysed. Add it with --pair."
        )
    return np.unique(np.array([places[pair] for pair in wanted.values()], dtype=int))
