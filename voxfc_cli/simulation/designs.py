"""Study designs whose rows are not independent: who is scanned when, and who is related."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from voxfc_cli.arrays import Array
from voxfc_cli.design.dependence import WithinPeople
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.person_means import PersonMeans
from voxfc_cli.glm.plan import Plan
from voxfc_cli.settings import DesignName

# The formula of each design. Its last term is the one that a study gives an effect.
FORMULAS = {
    "crossover": "drug",
    "crossover-unbalanced": "drug",
    "longitudinal": "group * visit",
    "twins": "score + group",
    "families": "score + group",
}
DESIGN_TERMS = ("drug", "visit", "group_by_visit", "score")
MOST_VISITS = {"crossover": 2, "crossover-unbalanced": 2, "longitudinal": 3}
LARGEST_FAMILY = 6
DROP_OUT = 0.2


@dataclass(frozen=True)
class Schedule:
    """The scans of one simulated study.

    Attributes:
        table: A row for each scan, with its `person`, its `cluster` and the formula's columns.
        formula: The model of the study's analysis.
    """

    table: pd.DataFrame
    formula: str

    @cached_property
    def _matrix(self) -> Any:
        return model_matrix(self.formula, self.table)

    @property
    def design(self) -> Array:
        """The design matrix, as scans × terms."""
        return np.asarray(self._matrix.to_numpy(float))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the design's columns, written so that each can be a file's name."""
        return tuple(name.replace(":", "_by_") for name in self._matrix.columns)

    @property
    def has_visits(self) -> bool:
        """Whether anyone is scanned more than once."""
        return bool(self.table.person.duplicated().any())

    @cached_property
    def _person_means(self) -> PersonMeans | None:
        if not self.has_visits:
            return None
        people, variables = self.table.person, self.table.drop(columns=["person", "cluster"])
        typical = WithinPeople(variables, self._matrix, people.astype(str).tolist()).typical()
        return PersonMeans(self.design, np.ones(len(people), bool), people.to_numpy(), typical)

    def declared(self, plan: Plan) -> Plan:
        """Return the plan with the clusters and person means that --cluster and --repeated add."""
        clusters = Clusters.of(self.table.cluster.to_numpy())
        return replace(plan, clusters=clusters, person_means=self._person_means, refit=False)

    def absence(self) -> Array:
        """Return for each scan how far its person's mean visit is from the mean of all scans.

        It is 0 throughout if no visit was missed.
        """
        if not self.has_visits:
            return np.zeros(len(self.table))
        when = self.table["drug" if "drug" in self.table else "visit"]
        return np.asarray(when.groupby(self.table.person).transform("mean") - when.mean())


@dataclass(frozen=True)
class StudyDesign:
    """A design, and how its scans' true connectivity varies about the model's."""

    name: DesignName
    spread: float = 0.3  # the SD of a scan's own connectivity about the model's, as a logit
    icc: float = 0.6  # the share of its variance that a cluster's scans have in common

    def deviations(self, schedule: Schedule, rng: np.random.Generator) -> Array:
        """Draw each scan's deviation from the model's connectivity, on the logit scale."""
        clusters = schedule.table.cluster.to_numpy()
        shared, own = rng.standard_normal((2, len(clusters)))
        mixed = np.sqrt(self.icc) * shared[clusters] + np.sqrt(1 - self.icc) * own
        return np.asarray(self.spread * mixed)


def draw_schedule(name: DesignName, people: int, rng: np.random.Generator) -> Schedule:
    """Draw the scans of a study of this many people in the named design.

    Relatives share their group, and families have 1, 2, … 6 members in turn.
    """
    draw_table = _visits if name in MOST_VISITS else _relatives
    return Schedule(draw_table(name, people, rng), FORMULAS[name])


def _visits(name: DesignName, people: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the table of a design in which people are scanned more than once."""
    attended = np.ones((people, MOST_VISITS[name]), dtype=bool)
    if name == "longitudinal":
        attended[:, 1:] = np.cumprod(rng.random((people, 2)) >= DROP_OUT, axis=1)
    elif name == "crossover-unbalanced":
        attended[: people // 4, 0] = attended[people - people // 10 :, 1] = False
    person, visit = np.nonzero(attended)
    group = _halves(people, rng)[person]  # drawn in every design, so later draws depend on it
    columns = {"group": group, "visit": visit} if name == "longitudinal" else {"drug": visit}
    return pd.DataFrame({"person": person, "cluster": person, **columns})


def _relatives(name: DesignName, people: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw the table of a design with twins or families, who are scanned once."""
    sizes = 2 if name == "twins" else np.arange(people) % LARGEST_FAMILY + 1
    family = np.arange(people).repeat(sizes)[:people]
    group, score = _halves(family[-1] + 1, rng)[family], rng.standard_normal(people)
    return pd.DataFrame(
        {"person": np.arange(people), "cluster": family, "score": score, "group": group}
    )


def _halves(count: int, rng: np.random.Generator) -> Array:
    """Assign `count` units at random to groups 0 and 1, half to each."""
    return rng.permutation(count) % 2
