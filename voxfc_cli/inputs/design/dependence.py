"""How the rows of a design depend on each other, as --repeated and --cluster declare it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from voxfc_cli.inputs.design.clusters import cluster_ids, few_clusters, unheeded_families
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.design.within import Within


@dataclass(frozen=True)
class Dependence:
    """Of the rows that are analysed."""

    repeated: str | None
    cluster: str | None
    cluster_of: dict[str, str]  # by participant; their own id without --cluster
    values: pd.DataFrame  # of the formula's variables, by observation
    within: dict[str, list[str]]  # the coefficients that vary within people, and their variables
    typical: NDArray[Any] | None  # see `Within.typical`; None if nothing varies
    unheeded: list[str]  # warnings of dependence that no flag declares
    warnings: list[str]

    @property
    def columns(self) -> list[str]:
        """Those that declare it. With none, the rows are taken as independent."""
        return [name for name in (self.repeated, self.cluster) if name]


def find_dependence(
    covariates: Covariates, cluster: str | None, frame: pd.DataFrame, matrix: Any, owners: list[str]
) -> Dependence:
    """`matrix` is formulaic's, made from `frame`, whose rows belong to `owners`."""
    repeated, rows = covariates.repeated, Counter(owners)
    warnings: list[str] = []
    cluster_of, terms, typical = {person: person for person in rows}, {}, None
    if cluster:
        cluster_of, warnings = cluster_ids(covariates, cluster, list(rows))
    if cluster or repeated:
        count = len(set(cluster_of.values()))
        warnings += few_clusters(count, cluster, covariates.manifest.table.path)
    if repeated and max(rows.values()) == 1:
        warnings.append(
            f"Nobody has analysed scans with two values of '{repeated}', so --repeated keeps "
            "nothing apart, and every term compares different people. Check the column, and that "
            "a person has one participant_id at all visits."
        )
    elif repeated and (within := Within(frame, matrix, owners)).variables:
        terms = within.terms()
        typical = within.typical() if terms else None
        warnings += within.warnings()
    unheeded = covariates.averaging_warnings() + unheeded_families(covariates, cluster_of)
    return Dependence(repeated, cluster, cluster_of, frame, terms, typical, unheeded, warnings)
