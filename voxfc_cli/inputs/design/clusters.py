"""Who is related to whom: the ids of --cluster, and columns that look as if they should be."""

import re
from collections import Counter, defaultdict

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.tables.values import bare_id, fold

FEWEST_CLUSTERS = 4
ENOUGH_CLUSTERS = 20
_KIN = "fam|family|twin|twin_?pair|pair|sib|sibling|sibship|household|pedigree|kinship|dyad|couple"
FAMILY_NAME = re.compile(rf"fid|{_KIN}|(.*_)?({_KIN}|mother|father|parent)_?(id|no|nr|num|number)")
LARGEST_TYPICAL_FAMILY = 8
# What tables hold for people who have no relative in the study.
NOBODY = {"0", "-1", "-9", "-99", "-999", "999", "9999", "no", "unknown", "unrelated", "singleton"}


def cluster_ids(
    covariates: Covariates, column: str, people: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The cluster of each of these participants, and warnings about the ids."""
    found, path = covariates.identifiers(column), covariates.path_of(column)
    if lacking := [person for person in people if not found.get(person)]:
        raise VoxfcError(
            f"{path}: '{column}' is missing for {some(lacking)}, and --cluster needs it for "
            "everyone. Give each person who has no relative in the study an id of their own."
        )
    if torn := [person for person in people if len(found[person]) > 1]:
        raise VoxfcError(
            f"{path}: '{column}' differs between the rows of {some(torn)} "
            f"({some(found[torn[0]])}), but a person belongs to one cluster. Correct it; or, if "
            f"it names visits, use --repeated {column}."
        )
    ids = {person: found[person][0] for person in people}
    sizes, spellings = Counter(ids.values()), defaultdict(list)
    for label in sizes:
        spellings[bare_id(label)].append(label)
    warnings = [
        f"{path}: in '{column}', {some(alike)} are taken as different clusters. If they are one, "
        "write the id one way."
        for alike in spellings.values()
        if alike[1:]
    ][:3]
    (largest, most), *others = sizes.most_common(2)
    if most == 1:
        warnings.append(
            f"No two participants share a value of '{column}', so --cluster joins nobody. Check "
            "the column."
        )
    elif fold(largest) in NOBODY and others and most > others[0][1]:
        warnings.append(
            f"{path}: {most} participants have '{largest}' in '{column}', and are taken as one "
            "cluster. If it means that they have no relatives, give each an id of their own."
        )
    return ids, warnings


def few_clusters(count: int, column: str | None, source: object) -> list[str]:
    """Refuses, or warns of, a design with few independent units."""
    units = (
        f"{counted(count, 'cluster')} of '{column}'" if column else counted(count, "participant")
    )
    if count < FEWEST_CLUSTERS:
        remedy = (
            f"Add data; or, if these are sites or groups, put '{column}' in the formula in place "
            "of --cluster"
            if column
            else "Add participants"
        )
        raise VoxfcError(
            f"In {source} the analysis has {units}. That is too few clusters: standard errors "
            f"come from how clusters differ, and need at least {FEWEST_CLUSTERS}. {remedy}."
        )
    return [
        f"There are only {units}. With so few clusters (under {ENOUGH_CLUSTERS}) intervals and "
        "p_fwer are rougher, so read borderline results with care."
    ] * (count < ENOUGH_CLUSTERS)


def unheeded_families(covariates: Covariates, cluster_of: dict[str, str]) -> list[str]:
    """A warning if a column looks like a family id, and joins people of different clusters."""
    for column in filter(FAMILY_NAME.fullmatch, covariates.column_names):
        members = defaultdict(list)
        for person, labels in covariates.identifiers(column).items():
            if person in cluster_of and labels:
                members[labels[0]].append(person)
        split = [own for own in members.values() if len({cluster_of[p] for p in own}) > 1]
        # A bare 'twin' or 'family' with few values says yes or no, and is no id.
        named = sum(map(len, members.values()))
        is_id = column.endswith("id") or len(members) >= max(3, named / LARGEST_TYPICAL_FAMILY)
        if split and is_id:
            return [
                f"'{column}' looks like a family id, and {sum(map(len, split)):,} participants "
                "share theirs with someone. Related people are not independent, so these "
                f"standard errors and p-values may be too small. Add --cluster {column}."
            ]
    return []
