"""What each further look at an analysis adds to its results."""

from dataclasses import dataclass, field

import pandas as pd

from voxfc_cli.records import Record


@dataclass(frozen=True)
class Part:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    summary: dict[str, Record] = field(default_factory=dict)  # by its field of the `Summary`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
