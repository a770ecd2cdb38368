"""Dividing a stage's work among the tasks of a job array."""

import heapq
import re
from collections.abc import Sequence
from typing import TypeVar

from voxfc_cli.errors import VoxfcError

Item = TypeVar("Item")


def parse_shard(text: str | None) -> tuple[int, int]:
    """Return I and N of the text 'I/N', or 1 and 1 for None."""
    parts = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", "1/1" if text is None else text)
    if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
        raise VoxfcError(
            f"--shard cannot be '{text}'. Write I/N with I from 1 to N, as in 3/10; in a job "
            "script, check that the job is an array and counts from 1."
        )
    return int(parts[1]), int(parts[2])


def share_out(items: Sequence[Item], costs: Sequence[float], count: int) -> list[list[Item]]:
    """Divide items among `count` shards of about equal cost, keeping their order in each.

    Each item, the costliest first, goes to the shard with the least work so far.

    >>> share_out("abcd", [3, 1, 1, 1], 2)
    [['a'], ['b', 'c', 'd']]
    """
    loads = [(0.0, shard) for shard in range(count)]
    places: list[list[int]] = [[] for _ in loads]
    for place in sorted(range(len(items)), key=lambda k: -costs[k]):
        load, shard = heapq.heappop(loads)
        places[shard].append(place)
        heapq.heappush(loads, (load + costs[place], shard))
    return [[items[place] for place in sorted(shard)] for shard in places]


def take_shard(items: Sequence[Item], costs: Sequence[float], text: str | None) -> list[Item]:
    """Return the items that `share_out` gives to shard 'I/N', or all of them for None."""
    index, count = parse_shard(text)
    return share_out(items, costs, count)[index - 1]
