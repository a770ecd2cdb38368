"""Read the pairs of regions that a table lists, or that lie between two networks."""

import re
from collections.abc import Mapping
from itertools import product
from pathlib import Path

from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.inputs.tables import fold, read_table

Pairs = set[tuple[int, int]]  # two labels each, the lower first
ENDS = "roi_a", "roi_b"


def is_other_name(given: str, own: str) -> bool:
    """Return whether two names of one label show that they are of different regions.

    A name such as region_7 is made up for an atlas with no label table, and shows nothing.

    >>> is_other_name("Insula", "Precuneus"), is_other_name("region_7", "Precuneus")
    (True, False)
    """
    is_made_up = any(re.fullmatch(r"(region_\d+)?", name) for name in (given, own))
    return fold(given) != fold(own) and not is_made_up


def read_pairs(path: Path, names: dict[int, str]) -> Pairs:
    """Return the pairs in a table's columns roi_a and roi_b, which hold labels or names.

    Where the table also has roi_a_name and roi_b_name, those must be the regions' names.
    """
    table, found = read_table(path, ENDS), set()
    table.require(*ENDS)
    for line, row in zip(table.lines, table.rows(), strict=True):
        where = f"{path}, line {line}"
        if not all(row[end] for end in ENDS):
            raise VoxfcError(f"{where} lacks a region. Fill in roi_a and roi_b, or remove the row.")
        try:
            a, b = labels = [find_region(row[end], names) for end in ENDS]
        except VoxfcError as error:
            raise VoxfcError(f"{where}: {error} Correct the row, or remove it.") from None
        for end, label in zip(ENDS, labels, strict=True):
            if is_other_name(given := row.get(f"{end}_name", ""), names[label]):
                raise VoxfcError(
                    f"{where} calls region {label} '{given}', and here it is '{names[label]}'. Use "
                    f"a table of this atlas, or if it is one, remove the column {end}_name."
                )
        if a == b:
            raise VoxfcError(f"{where} pairs region {a} with itself. Correct or remove the row.")
        found.add((min(a, b), max(a, b)))
    return found


def pairs_between(text: str, networks: Mapping[int, str]) -> Pairs:
    """Return the pairs between the networks of "A:B", or within one for "A:A".

    `networks` has each region's network by its label. The names may have colons themselves.
    """
    if not networks:
        raise VoxfcError(
            f"--pairs {text} names two networks, and no network is known for these regions. Give "
            "them with --networks. For two regions, use --pair."
        )
    members: dict[str, list[int]] = {}
    for label, network in networks.items():
        members.setdefault(fold(network), []).append(label)
    unknown = text
    for colon in re.finditer(":", text):
        ends = text[: colon.start()], text[colon.end() :]
        if lacking := [end for end in ends if fold(end) not in members]:
            unknown = lacking[0]
            continue
        every = product(*(members[fold(end)] for end in ends))
        if found := {(min(a, b), max(a, b)) for a, b in every if a != b}:
            return found
        raise VoxfcError(f"--pairs {text}: the network has one region here, and a pair needs two.")
    hint = suggestion(unknown, networks.values())
    raise VoxfcError(f"--pairs {text}: there is no network '{unknown}'. {hint}")
