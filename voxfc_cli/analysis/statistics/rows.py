"""Which scans make each row of Step 2, and how the rows are divided among files of statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.design.observations import Observation, observations_of
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model import Array

CHUNK_ROWS = 64
CHUNK_VALUES = 1_500_000


@dataclass(frozen=True)
class Rows:
    """In the order of the design, where a participant's rows follow each other."""

    observations: list[Observation]

    @classmethod
    def by_participant(cls, scans: list[Scan]) -> "Rows":
        return cls(observations_of(dict.fromkeys(scans), None))

    @cached_property
    def people(self) -> list[str]:
        return [found.participant for found in self.observations]

    @cached_property
    def of_scan(self) -> dict[str, int]:
        return {s.name: k for k, found in enumerate(self.observations) for s in found.scans}

    def chunks(self, pairs: Array) -> list["Rows"]:
        """Those that share each file."""
        size, every = int(np.clip(CHUNK_VALUES // len(pairs), 4, CHUNK_ROWS)), self.observations
        return [Rows(every[start : start + size]) for start in range(0, len(every), size)]

    def folder(self, *selection: object) -> str:
        """A name for the files of a selection. Each way of keeping scans apart has its own."""
        is_split = len(set(self.people)) < len(self.people)
        return fingerprint(*selection, *[self.of_scan] * is_split)
