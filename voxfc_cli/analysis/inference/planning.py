"""From a design and its participants' groups to the plan that every pair shares."""

from collections.abc import Collection

import numpy as np

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.atlases.labels import find_pair
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model import Array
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


def make_plan(
    selection: Selection,
    design: Design,
    *,
    resamples: int,
    permutations: int,
    plug_in: bool,
    seed: int,
) -> Plan:
    grouping = selection.grouping
    sites = np.unique(list(design.sites.values()), return_inverse=True)[1]
    groups = np.unique(list(grouping.participants.values()), return_inverse=True)[1]
    functionals, places = distinct_questions(design)
    permuted = {place for place, q in zip(places, design.questions, strict=True) if q.permutable}
    return Plan(
        design=design.matrix,
        included=design.included,
        functionals=functionals,
        # Participants' own λ² move together only through shrinkage, which is within sites.
        groups=sites if grouping.own_fits else groups,
        resamples=resamples,
        seed=seed,
        refit=len(selection.pairs) <= MAX_REFIT_PAIRS,
        plug_in=plug_in,
        own_fits=grouping.own_fits,
        joint=[np.array(columns) for columns in design.joint.values()],
        permuted=sorted(permuted) if permutations else [],
        n_permutations=permutations,
        sites=sites,
    ).drawn()


def saved_pairs(asked: Collection[str], pairs: Array, names: dict[int, str]) -> Array:
    """The places, among the pairs, of those whose y is saved."""
    if not asked:
        return np.arange(len(pairs) if len(pairs) <= MAX_REFIT_PAIRS else 0)
    places = {(a, b): place for place, (a, b) in enumerate(pairs.tolist())}
    wanted = {text: find_pair(text, names) for text in asked}
    if strangers := [text for text, pair in wanted.items() if pair not in places]:
        raise VoxfcError(
            f"--save-y: {some(strangers)} is not among the pairs analysed. Add it with --pair."
        )
    return np.unique([places[pair] for pair in wanted.values()])
