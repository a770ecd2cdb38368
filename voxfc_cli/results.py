"""What an analysis returns: its tables, and the overview that is printed and reported."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from voxfc_cli.errors import counted
from voxfc_cli.records import Record

if TYPE_CHECKING:
    import pandas as pd

FDR = 0.05  # the level at which q and p_fwer count as significant
MOST_PAIRS_IN_A_FOREST = 21
LEADING_PAIRS = 4  # of each term, which are shown by site where there are more pairs than that


class Primary(Record):
    method: str
    reason: str  # a clause


class Dependent(Record):
    """The rows of an analysis with --repeated or --cluster."""

    n_rows: int
    n_clusters: int
    cluster_rows: tuple[int, int]  # the fewest and the most in a cluster
    within: list[str]  # the terms that vary within people
    person_means: bool  # whether the design was unbalanced, so that those terms needed them


def describe_counts(n_participants: int, dependent: Dependent | None) -> str:
    """How many people there are, and rows and clusters where those were asked for."""
    people = counted(n_participants, "participant")
    if dependent is None:
        return people
    return (
        f"{people}, {counted(dependent.n_rows, 'row')}, {counted(dependent.n_clusters, 'cluster')}"
    )


class NetworkSummary(Record):
    source: str  # to follow the word "from"
    n_networks: int
    without: list[int]  # the analysed regions that are in none


class QcFc(Record):
    """Over the pairs of one method."""

    median: float  # of the sizes
    by_distance: float | None  # Spearman's correlation


class MotionSummary(Record):
    column: str
    is_from_confounds: bool
    is_in_formula: bool
    n_rows: int  # those analysed that have it
    chance: float  # the median size of QC-FC where motion has no effect
    qcfc: dict[str, QcFc]


class Overview(Record):
    """What the terminal and the report say beside the tables."""

    n_pairs: int
    n_participants: int
    dependent: Dependent | None = None
    n_sites: int
    group_sizes: dict[str, dict[str, int]]
    references: dict[str, str]
    terms: list[str]  # those of interest
    bootstrap: Literal["refitted", "linearised"]
    notes: list[str]
    primary: Primary | None = None
    warnings: list[str]
    networks: NetworkSummary | None = None
    motion: MotionSummary | None = None

    @property
    def units(self) -> str:
        return describe_counts(self.n_participants, self.dependent)

    @property
    def lead(self) -> Primary:
        """Results from before there was a primary method get one when they are upgraded."""
        assert self.primary is not None
        return self.primary


class Caution(NamedTuple):
    """A warning, and the methods that it concerns."""

    methods: list[str]
    text: str


class LeftOut(NamedTuple):
    """A scan or participant that an analysis goes without, in one region or (with None) in all."""

    participant_id: str
    run: str
    roi: int | None
    reason: str


@dataclass(frozen=True)
class Section:
    """What the networks, or one of the checks, add to the results."""

    tables: dict[str, "pd.DataFrame"] = field(default_factory=dict)
    overview: dict[str, Record] = field(default_factory=dict)  # by its field of the `Overview`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Results:
    """Everything that an analysis found.

    Attributes:
        tables: By the name of their file.
        matrices: Region × region tables, by their method, term and quantity.
        scales: The name of each method's scale.
        overview: The counts, the primary method, the notes and the warnings.
    """

    tables: dict[str, "pd.DataFrame"]
    matrices: dict[tuple[str, str, str], "pd.DataFrame"]
    scales: dict[str, str]
    overview: Overview
