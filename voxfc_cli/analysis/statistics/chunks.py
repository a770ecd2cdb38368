"""How the participants are divided among the files of pair statistics."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.state.grouping import Grouping

CHUNK_PARTICIPANTS = 64
CHUNK_VALUES = 1_500_000


def participant_chunks(grouping: Grouping, pairs: Array) -> list[list[str]]:
    """Those who share each file of pair statistics."""
    people = list(grouping.participants)
    size = int(np.clip(CHUNK_VALUES // len(pairs), 4, CHUNK_PARTICIPANTS))
    return [people[start : start + size] for start in range(0, len(people), size)]
