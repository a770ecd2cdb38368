"""`analysis.json` and `report.json`: what results were made from, and what they found."""

from typing import Annotated, Literal

from voxfc_cli.errors import counted
from voxfc_cli.inputs.sources import Source
from voxfc_cli.records import Record
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings
from voxfc_cli.store.artifacts import WHOLE, Artifact, Flags

StoredSettings = Annotated[RegressSettings, WHOLE]  # less the name, which is the folder's


class TableHeader(Artifact):
    settings: StoredSettings
    fingerprint: str


class Provenance(Artifact):
    """Paths are relative to the run folder, but for those in `commands`."""

    settings: StoredSettings
    columns: list[str]  # the covariates that the formula uses
    inputs: str
    fits: str | None = None
    lacking_fits: list[str] = []
    covariates_source: Source | None
    visits: str | None = None
    networks_stamp: str | None = None
    motion_stamp: str | None = None
    revision: int | None = None
    fingerprint: str
    extract_settings: Annotated[ExtractSettings, WHOLE]
    covariance_settings: Annotated[CovarianceSettings, WHOLE]
    input_warnings: list[str]
    commands: list[str]
    versions: dict[str, str]

    @property
    def has_context(self) -> bool:
        """Earlier releases looked at neither networks, motion nor sites."""
        return self.networks_stamp is not None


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


def units(n_participants: int, dependent: Dependent | None) -> str:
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


class Summary(Record):
    """What the terminal and the report say beside the tables."""

    n_pairs: int
    n_participants: int
    dependent: Dependent | None = None
    n_scans: int
    n_sites: int
    n_censored: int | None = None
    removed_cosines: bool | None = None
    volumes: tuple[int, int]  # the fewest and the most in a scan
    group_sizes: dict[str, dict[str, int]]
    references: dict[str, str]
    terms: list[str]  # those of interest
    bootstrap: Literal["refitted", "linearised"]
    notes: list[str]
    used_fits: bool = True
    primary: Primary | None = None
    warnings: list[str]
    networks: NetworkSummary | None = None
    motion: MotionSummary | None = None
    straight_regions: list[int] = []  # cortical ones whose distances are not geodesic
    misfits: list[tuple[str, int]] = []  # the groups and regions that the correlogram contradicts

    @property
    def units(self) -> str:
        return units(self.n_participants, self.dependent)

    @property
    def lead(self) -> Primary:
        """Results from before there was a primary method get one when they are upgraded."""
        assert self.primary is not None
        return self.primary


class AnalysisRecord(Summary, Provenance):
    files: dict[str, int]  # the CRC of each


class ReportRecord(Artifact):
    settings: Flags
    fingerprint: str  # that of the results
    files: dict[str, int]
