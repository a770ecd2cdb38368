"""How the rows of a design depend on each other, as --repeated and --cluster declare it.

That covers who is in which cluster, which terms vary within people, and columns that look like
family ids but were not declared.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.formula import FUNCTIONS, variables_in
from voxfc_cli.design.odd_values import padded_level_warnings
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.tables import bare_id, column_name, fold

FEWEST_CLUSTERS = 4
ENOUGH_CLUSTERS = 20
RARE_CHANGE = 0.25  # the largest share of those seen twice in whom a change counts as rare
_KIN = "fam|family|twin|twin_?pair|pair|sib|sibling|sibship|household|pedigree|kinship|dyad|couple"
FAMILY_NAME = re.compile(
    rf"fid|{_KIN}|(.*_)?({_KIN}|mother|father|parent)_?(id|no|nr|num|number)"
    "|ab_g_stc_design_id_fam"  # ABCD's, from release 6
)
LARGEST_TYPICAL_FAMILY = 8
# What tables hold for people who have no relative in the study.
NOBODY = {"0", "-1", "-9", "-99", "-999", "999", "9999", "no", "unknown", "unrelated", "singleton"}


def _cluster_ids(
    covariates: Covariates, column: str, people: list[str]
) -> tuple[dict[str, str], list[str]]:
    """Return the cluster of each of these participants, and warnings about the ids."""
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
        if len(alike) > 1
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


def _check_cluster_count(count: int, column: str | None, source: Path) -> list[str]:
    """Raise `VoxfcError` if there are too few clusters, and return a warning if there are few."""
    units, remedy = counted(count, "participant"), "Add participants"
    if column:
        units = f"{counted(count, 'cluster')} of '{column}'"
        remedy = (
            f"Add data; or, if these are sites or groups, put '{column}' in the formula in place "
            "of --cluster"
        )
    if count < FEWEST_CLUSTERS:
        raise VoxfcError(
            f"In {source} the analysis has {units}. That is too few clusters: standard errors "
            f"come from how clusters differ, and need at least {FEWEST_CLUSTERS}. {remedy}."
        )
    if count >= ENOUGH_CLUSTERS:
        return []
    return [
        f"There are only {units}. With so few clusters (under {ENOUGH_CLUSTERS}) intervals and "
        "p_fwer are rougher, so read borderline results with care."
    ]


def _undeclared_families(covariates: Covariates, cluster_of: dict[str, str]) -> list[str]:
    """Warn if a column looks like a family id, and joins people of different clusters."""
    for column in filter(FAMILY_NAME.fullmatch, covariates.column_names):
        members = defaultdict(list)
        for person, labels in covariates.identifiers(column).items():
            if person in cluster_of:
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


def _rare_changes(covariates: Covariates, frame: pd.DataFrame, owners: list[str]) -> list[str]:
    """Warn of each variable that differs between the visits of only a few people.

    Those few then decide its effect alone, though it is most likely meant to compare people.
    """
    by_person = frame.groupby(np.array(owners, dtype=object))
    seen_twice, warnings = (by_person.size() > 1).sum(), []
    for name, counts in by_person.nunique().items():
        changed, key = counts.index[counts > 1], column_name(str(name))
        if key == covariates.repeated or covariates.is_derived(key):
            continue
        if 0 < len(changed) <= max(1, RARE_CHANGE * seen_twice):
            shown = (f"{p} ({some(by_person.get_group(p)[name].unique())})" for p in changed[:3])
            more = f" and {len(changed) - 3:,} more" if len(changed) > 3 else ""
            warnings.append(
                f"{covariates.where(key)} differs between the visits of {some(shown)}{more}, and "
                "of nobody else. So its effect is estimated from those changes alone, and not by "
                "comparing people. To compare people, give each one value at all visits, such as "
                "that of the first."
            )
    return warnings


class WithinPeople:
    """The part of a design that varies within people.

    Args:
        frame: The formula's variables, with a row for each analysed observation.
        matrix: Formulaic's model matrix, made from `frame`.
        people: The participant of each row.

    Attributes:
        variables: The columns of `frame` that vary within someone.
    """

    def __init__(self, frame: pd.DataFrame, matrix: Any, people: Sequence[str]) -> None:
        self._frame, self._spec, self._x = frame, matrix.model_spec, matrix.to_numpy(float)
        self._names, self._people = list(matrix.columns), np.array(people, dtype=object)
        most = frame.groupby(self._people).nunique().max()
        self.variables: list[str] = [name for name in frame if most[name] > 1]

    def terms(self) -> dict[str, list[str]]:
        """Return the variables of each coefficient that varies within people, `variables` first."""
        found: dict[str, list[str]] = {}
        for term, places in self._spec.term_indices.items():
            used = dict.fromkeys(k for own in term.factors for k in variables_in(own, self._frame))
            ranked = sorted(used, key=lambda name: name not in self.variables)
            found |= {self._names[k]: ranked for k in places if self._varying[k]}
        return found

    @cached_property
    def _centred(self) -> Array:
        """The design less each person's mean, with each column over its original norm."""
        means = pd.DataFrame(self._x).groupby(self._people).transform("mean").to_numpy()
        return (self._x - means) / np.linalg.norm(self._x, axis=0)

    @cached_property
    def _varying(self) -> Array:
        """Whether each column of the design varies within someone."""
        return np.asarray(np.linalg.norm(self._centred, axis=0) > 1e-8)

    def _crossed(self, moved: list[str], others: Array, own: Array) -> Array:
        """Return the design of the rows `own`, with the variables `moved` taken from `others`."""
        columns = {k: v.array[others if k in moved else own] for k, v in self._frame.items()}
        mixed = pd.DataFrame(columns)
        return np.asarray(self._spec.get_model_matrix(mixed, context=FUNCTIONS, na_action="ignore"))

    def typical(self) -> Array:
        """Return the mean row that each row's person would have with the whole sample's visits.

        A column is a part that belongs to the person times one that belongs to the visit, so its
        values along one person and along one visit give all the rest.

        Returns:
            Rows × coefficients, like the design.
        """
        factors = [variables_in(f, self._frame) for term in self._spec.terms for f in term.factors]
        moved = [name for used in factors if set(used) & set(self.variables) for name in used]
        result, every, pivots = self._x.copy(), np.arange(len(self._x)), np.abs(self._x).argmax(0)
        for pivot in np.unique(pivots[self._varying]):
            columns, same = self._varying & (pivots == pivot), np.full(len(every), pivot)
            with np.errstate(all="ignore"):  # a transform that is not of these columns may fail
                people = self._crossed(moved, same, every)
                visits = self._crossed(moved, every, same)
            share = visits[:, columns].mean(axis=0) / self._x[pivot, columns]
            result[:, columns] = people[:, columns] * share
        return np.where(np.isfinite(result), result, self._x.mean(axis=0))

    def warnings(self) -> list[str]:
        """Warn of terms that change within people, yet are fixed only by how people differ."""
        _, sizes, directions = np.linalg.svd(self._centred, False)
        constant = directions[sizes < 1e-8]
        every = np.tile(np.arange(len(self._x)), 4)
        others = np.random.default_rng(0).permutation(every)
        with np.errstate(all="ignore"):
            shuffled = self._crossed(self.variables, others, every)
        change = np.nan_to_num(shuffled - self._x[every], posinf=0, neginf=0)
        change /= np.linalg.norm(self._x, axis=0)
        _, sizes, mixtures = np.linalg.svd(change @ constant.T, False)
        involved = np.abs(mixtures[sizes > 1e-6] @ constant).max(axis=0, initial=0) > 1e-6
        names = np.array(self._names)[involved & (np.abs(change).max(axis=0) > 1e-8)]
        if not len(names):
            return []
        return [
            f"The changes within people do not determine {some(names)}: terms change in step, or "
            "nobody in a group was seen twice. These estimates compare different people. For "
            "time, use the age at the first visit and the time since then."
        ]


@dataclass(frozen=True)
class Dependence:
    """How the analysed rows of a design depend on each other.

    Attributes:
        repeated: The column of --repeated, if any.
        cluster: The column of --cluster, if any.
        cluster_of: Each participant's cluster, which without --cluster is their own id.
        values: The formula's variables, by observation.
        within: The coefficients that vary within people, and the variables of each.
        typical: The rows of `WithinPeople.typical`, or None if nothing varies within people.
        unheeded: Warnings of dependence that no flag declares.
        warnings: Those of the dependence that is declared.
    """

    repeated: str | None
    cluster: str | None
    cluster_of: dict[str, str]
    values: pd.DataFrame
    within: dict[str, list[str]]
    typical: Array | None
    undeclared_warnings: list[str]
    warnings: list[str]

    @property
    def columns(self) -> list[str]:
        """The columns of --repeated and --cluster. With none, the rows are taken as independent."""
        return [name for name in (self.repeated, self.cluster) if name]


def find_dependence(
    covariates: Covariates, cluster: str | None, frame: pd.DataFrame, matrix: Any, owners: list[str]
) -> Dependence:
    """Find the clusters of a design's rows, and the terms that vary within people.

    Args:
        covariates: Gives the column of --repeated, and the ids of clusters.
        cluster: The column of --cluster, or None.
        frame: The formula's variables, with a row for each analysed observation.
        matrix: Formulaic's model matrix, made from `frame`.
        owners: The participant of each row.
    """
    repeated, rows = covariates.repeated, Counter(owners)
    warnings: list[str] = []
    cluster_of, terms, typical = {person: person for person in rows}, {}, None
    if cluster:
        cluster_of, warnings = _cluster_ids(covariates, cluster, list(rows))
    if cluster or repeated:
        count = len(set(cluster_of.values()))
        warnings += _check_cluster_count(count, cluster, covariates.manifest.table.path)
    if repeated:
        visits = (found.value for found in covariates.observations if found.value)
        warnings += padded_level_warnings(covariates.where(repeated), visits)
    if repeated and max(rows.values()) == 1:
        warnings.append(
            f"Nobody has analysed scans with two values of '{repeated}', so --repeated keeps "
            "nothing apart, and every term compares different people. Check the column, and that "
            "a person has one participant_id at all visits."
        )
    elif repeated and (within := WithinPeople(frame, matrix, owners)).variables:
        terms = within.terms()
        typical = within.typical() if terms else None
        warnings += _rare_changes(covariates, frame, owners) + within.warnings()
    undeclared_warnings = covariates.averaging_warnings() + _undeclared_families(
        covariates, cluster_of
    )
    return Dependence(
        repeated, cluster, cluster_of, frame, terms, typical, undeclared_warnings, warnings
    )
