"""What an analysis returns: its tables, and the overview that is printed and reported."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from voxfc_cli.errors import counted
from voxfc_cli.records import Record

if TYPE_CHECKING:
    import pandas as pd

FDR = 0.05  # the level at which q and p_fwer count as significant
MOST_PAIRS_IN_A_FOREST = 21
LEADING_PAIRS = 4  # of each term, which are shown in detail where there are more pairs than that


class Check(NamedTuple):
    """The words for one check of a finding."""

    subject: str  # what it is a check of
    when: str  # to follow "the pair holds"


# By the check's name, which follows "holds_" in the table of significant pairs.
CHECKS = {
    "with_motion": Check("motion", "once motion is in the model"),
    "with_mean_fc": Check("overall connectivity", "once overall connectivity is in the model"),
    "at_distance": Check("local noise", "at the longest distance"),
    "without_one": Check("single people", "without the most influential person or cluster"),
}


def is_significant(rows: "pd.DataFrame") -> "pd.Series":
    """Return which rows of a table pass either correction for the number of pairs."""
    return (rows.q < FDR) | (rows.p_fwer < FDR)


def with_joint_tests(coefficients: "pd.DataFrame", joint: "pd.DataFrame") -> "pd.DataFrame":
    """Return the rows of both tables as one. Those of joint tests have no estimate."""
    import pandas as pd

    if joint.empty:
        return coefficients.assign(statistic=float("nan"))
    return pd.concat([coefficients, joint], ignore_index=True)


def of_several_edges(rows: "pd.DataFrame") -> "pd.DataFrame":
    """Return the network pairs or components that may be announced, as one edge is no network."""
    return rows[rows.n_edges > 1] if len(rows) else rows


def short_name(name: str) -> str:
    """Return a region's name without the prefix of Schaefer's atlas, such as "17Networks_"."""
    return re.sub(r"^\d+Networks_", "", name)


def _split(term: str, sign: str) -> list[str]:
    """Cut a term at each such sign that is outside all brackets.

    >>> _split("C(a)[T.1:2]:I(b + c)", ":")
    ['C(a)[T.1:2]', 'I(b + c)']
    """
    parts, depth = [""], 0
    for letter in term:
        depth += (letter in "([") - (letter in ")]")
        if letter == sign and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def _bare(part: str) -> str:
    """Return a covariate without the function that only codes, centres or bends it.

    >>> _bare("bs(log(age), df=4)"), _bare("center(age)"), _bare("log(age)")
    ('log(age)', 'age', 'log(age)')
    """
    found = re.fullmatch(r"(?:C|I|bs|poly|center|scale)\((.*)\)", part)
    return _bare(_split(found[1], ",")[0]) if found else part


class Primary(Record):
    """The method that an analysis leads with, and why."""

    method: str
    reason: str  # a clause, to follow "because"

    @property
    def pairs_that_fit(self) -> str | None:
        """How many pairs the paper's model fits, as "3 of 6 pairs", if that decided the lead."""
        found = re.match(r"latent is ok for (.+? pairs?),", self.reason)
        return found[1] if found else None

    def explanation(self, used_fits: bool) -> str:
        """Say why the method leads, given whether the analysis had any fits of Step 1."""
        if (pairs := self.pairs_that_fit) and not used_fits:
            return "It leads because the paper's model (latent) has not been fitted."
        if pairs and self.method == "latent":
            return f"It leads because its model of the voxels fits {pairs}."
        if pairs:
            return f"It leads because the paper's model (latent) fits too few: {pairs}."
        if self.reason == "latent was not asked for":
            return "Of the methods that were asked for, it is the one best suited to real scans."
        return f"It leads because {self.reason}."


class Dependent(Record):
    """The counts of rows and clusters in an analysis with --repeated or --cluster."""

    n_rows: int
    n_clusters: int
    cluster_rows: tuple[int, int]  # the fewest and the most in a cluster
    within: list[str]  # the terms that vary within people
    person_means: bool  # whether the design was unbalanced, so that those terms needed them


def describe_counts(n_participants: int, dependent: Dependent | None) -> str:
    """Say how many people there are, and how many rows and clusters if the rows are dependent."""
    people = counted(n_participants, "participant")
    if dependent is None:
        return people
    rows, clusters = counted(dependent.n_rows, "row"), counted(dependent.n_clusters, "cluster")
    return f"{people}, {rows}, {clusters}"


class NetworkSummary(Record):
    """Where the networks came from, and which regions they cover."""

    source: str  # to follow the word "from"
    n_networks: int
    without: list[int]  # the analysed regions that are in none


class QcFc(Record):
    """One method's correlations of connectivity with head motion, summarised over the pairs."""

    median: float  # of the correlations' absolute values
    by_distance: float | None  # Spearman's correlation with the distance between the regions


class MotionSummary(Record):
    """Which measure of head motion was checked, and how connectivity goes with it."""

    column: str
    is_from_confounds: bool
    is_in_formula: bool
    n_rows: int  # the analysed rows whose motion is known
    chance: float  # the median size of QC-FC where motion has no effect
    qcfc: dict[str, QcFc]  # by method


class Overview(Record):
    """What the terminal and the report say beside the tables."""

    n_pairs: int
    n_participants: int
    dependent: Dependent | None = None
    n_sites: int
    group_sizes: dict[str, dict[str, int]]  # the number of people, by factor and level
    references: dict[str, str]  # each factor's reference level
    terms: list[str]  # those of interest
    bootstrap: Literal["refitted", "linearised"]
    notes: list[str]
    primary: Primary | None = None
    warnings: list[str]
    networks: NetworkSummary | None = None
    motion: MotionSummary | None = None
    distances: dict[str, float] = {}  # the minimum distance in mm of each method that has one
    flipped: list[str] = []  # the terms of a small group, whose family-wise tests flip signs
    conclusions: dict[str, str] = {}  # by term
    joint: dict[str, str] = {}  # the terms of interest that are joint tests, and what each tests
    numeric_covariates: dict[str, list[str]] = {}  # the terms of interest that have each
    participants: list[str] = []  # those who were analysed

    @property
    def units(self) -> str:
        """The number of participants, and of any rows and clusters, in words."""
        return describe_counts(self.n_participants, self.dependent)

    @property
    def lead(self) -> Primary:
        """The primary method. Results stored without one get it when they are upgraded."""
        assert self.primary is not None
        return self.primary

    def name_of(self, term: str) -> str:
        """Return a term without the formula's notation, as in "sex (M against F) × age"."""
        if term == "Intercept":
            return "the baseline connectivity"
        return " × ".join(map(self._part_in_words, self._parts(term)))

    def subject_of(self, term: str) -> str:
        """Return a term in words, with what any joint test is of, as in "age (the whole curve)"."""
        name = self.name_of(term)
        return f"{name} ({self.joint[term]})" if term in self.joint else name

    def covariates_in(self, term: str) -> list[str]:
        """Return the covariates that a term is made of."""
        names = []
        for part in self._parts(term) if term != "Intercept" else ():
            if compared := self.level_of(part):
                names.append(compared[0])
            elif re.fullmatch(r"[^`(\[]+", part):
                names.append(part)
            else:
                names += re.findall(r"`[^`]+`|\b[^\W\d][\w.]*(?![\w.(])", _bare(part.split("[")[0]))
        return [name.strip("`") for name in dict.fromkeys(names)]

    def _parts(self, term: str) -> list[str]:
        """Return what a term multiplies. A polynomial's shortest term stands for all of it."""
        if self.level_of(term):
            return [term]
        return _split(min(_split(term, "+"), key=len), ":")

    def _part_in_words(self, part: str) -> str:
        if compared := self.level_of(part):
            return "{} ({} against {})".format(*compared)
        if found := re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", part):
            return f"{_bare(found[1])} ({found[2]})"
        return f"{_bare(part)} (per SD)" if part.startswith("scale(") else _bare(part)

    def level_of(self, term: str) -> tuple[str, str, str] | None:
        """Return the factor, level and reference that a term compares, or None for other terms."""
        for factor, reference in self.references.items():
            for level in self.group_sizes[factor]:
                pattern = rf"(C\()?{re.escape(factor)}([,)][^:]*)?\[T\.{re.escape(level)}\]"
                if re.fullmatch(pattern, term):
                    return factor, level, reference
        return None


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
class LongTable:
    """A table that is made a piece at a time, since it may be too long to hold.

    Attributes:
        n_parts: How many parts it has, such as pairs.
        rows_per_part: The rows of each.
        take: Gives the rows of some consecutive parts.
    """

    n_parts: int
    rows_per_part: int
    take: Callable[[slice], "pd.DataFrame"]

    @classmethod
    def of(cls, frame: "pd.DataFrame") -> "LongTable":
        """Return a table that is whole already, with each row as a part."""
        return cls(len(frame), 1, lambda rows: frame.iloc[rows])

    def changed(self, change: Callable[["pd.DataFrame"], "pd.DataFrame"]) -> "LongTable":
        """Return the table with a change that is made to each piece."""
        return LongTable(self.n_parts, self.rows_per_part, lambda parts: change(self.take(parts)))

    def pieces(self, rows: int) -> list[slice]:
        """Divide the parts into pieces of about this many rows. There is at least one piece."""
        step = max(rows // self.rows_per_part, 1) if self.rows_per_part else self.n_parts
        return [slice(start, start + step) for start in range(0, max(self.n_parts, 1), step)]

    def whole(self) -> "pd.DataFrame":
        """Return all the rows."""
        return self.take(slice(None))


@dataclass(frozen=True)
class Results:
    """Everything that an analysis found.

    Attributes:
        tables: By the name of their file.
        matrices: What makes each region × region table, by its method, term and quantity.
        scales: The name of each method's scale.
        overview: The counts, the primary method, the notes and the warnings.
    """

    tables: dict[str, LongTable]
    matrices: dict[tuple[str, str, str], Callable[[], "pd.DataFrame"]]
    scales: dict[str, str]
    overview: Overview
