"""`truth.json`: how a cohort was simulated, and what an analysis of it should find."""

from typing import Annotated

from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import WHOLE, Artifact
from voxfc_cli.settings import CohortSettings


class TrueEffect(Record):
    """One term's true coefficient for one pair of regions, on the logit scale."""

    roi_a: int
    roi_b: int
    term: str
    value: float


class Simulation(Artifact):
    """The settings that a cohort was simulated with, and their fingerprint."""

    settings: Annotated[CohortSettings, WHOLE]
    fingerprint: str


class Truth(Record):
    """What an analysis of a simulated cohort should find."""

    method: str | None  # whose estimand the values are; None if they give only the edges' signs
    effects: list[TrueEffect]  # those not listed are zero
    covariance: list[dict[str, float]] = []  # each site's θ


class TruthRecord(Truth, Simulation):
    """The whole content of `truth.json`."""
