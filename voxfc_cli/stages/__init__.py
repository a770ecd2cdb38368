"""One module for each command, to be read from top to bottom as a recipe."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """How many scans or fits a call made, and how many it found up to date."""

    done: int
    skipped: int
