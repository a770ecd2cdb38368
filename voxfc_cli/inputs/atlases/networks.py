"""Each region's network: from the label table, a table of its own, or Schaefer's names."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.atlases.labels import LABEL_COLUMNS, LabelColumns, integer, plain_heading
from voxfc_cli.inputs.tables import MISSING_AMONG_NUMBERS, Table, fold, levels, read_table
from voxfc_cli.settings import as_table, is_table

NETWORK_COLUMNS = ("network", "networks", "network_name", "network_label", "community")
NO_NETWORK = MISSING_AMONG_NUMBERS | {"unassigned", "unknown", "???"}
OF_BACKGROUND = NO_NETWORK | {"0", "background"}  # what a table may give as the network of label 0
MAX_NETWORKS = 100


@dataclass(frozen=True)
class Networks:
    """The network that each region is in.

    Attributes:
        of_region: The network's name by label, in the regions' order, for those that are in one.
        source: Where the networks came from, worded to follow "from".
        notes: Sentences for the user, such as why there are no networks.
    """

    of_region: dict[int, str] = field(default_factory=dict)
    source: str = ""
    notes: list[str] = field(default_factory=list)


def network_in_name(name: str) -> str:
    """Return the network in a region name of Schaefer's kind, or "" for any other name.

    >>> network_in_name("17Networks_LH_DefaultA_PFCm_1"), network_in_name("Precuneus_L")
    ('DefaultA', '')
    """
    match = re.match(r"(?:\d+[Nn]etworks_)?[LR]H_([^_]+)_", name)
    return match[1] if match else ""


def _assigned(cells: Mapping[int, str], names: Mapping[int, str], source: str) -> Networks:
    """Return the networks of the regions in `names`, given a cell of text for each label."""
    found = zip(names, levels((cells.get(label, "") for label in names), NO_NETWORK), strict=True)
    return Networks({label: network for label, network in found if network}, source)


def _read_label_column(table: Table, key: str, network: str) -> list[int]:
    """Return the labels in the column `key`. Label 0 must have no network in `network`."""
    labels = []
    for line, cell in zip(table.lines, table.columns[key], strict=True):
        if (label := integer(cell)) is None:
            raise VoxfcError(
                f"{table.path}, line {line}: '{cell}' in column '{key}' is no region's label. "
                "Write the whole number that the region has in the atlas."
            )
        labels.append(label)
    if 0 in labels and fold(table.columns[network][labels.index(0)]) not in OF_BACKGROUND:
        raise VoxfcError(
            f"{table.path} gives a network to label 0, the atlas's background, so every row may be "
            "off by one. Number the regions as the atlas does, or add a column of their names."
        )
    return labels


def _region_of_rows(table: Table, network: str, names: Mapping[int, str]) -> list[int | None]:
    """Return the label of each row's region, or None where its name is no region's.

    Names are trusted before numbers, since they cannot be off by one.
    """
    labels = {fold(name): label for label, name in names.items()}
    others = {plain_heading(name): name for name in table.columns if name != network}
    named = [
        [labels.get(fold(cell)) for cell in table.columns[name]]
        for name in others.values()
        if len(labels) == len(names) and not all(map(integer, table.columns[name]))
    ]
    by_name = max(named, key=lambda found: len(set(found)), default=[])
    numbered = [others[k] for k in LABEL_COLUMNS if k in others]
    if len(others) == 1:
        numbered = list(others.values())
    numbered = [name for name in numbered if any(map(integer, table.columns[name]))]
    if set(names) <= set(by_name) or (any(by_name) and not numbered):
        return by_name
    if not numbered:
        raise VoxfcError(
            f"{table.path} does not say which region each row is. Add a column 'label' with the "
            f"atlas's labels, or 'name' with names such as {some(names.values(), 2)}."
        )
    by_label = _read_label_column(table, numbered[0], network)
    for line, label, other in zip(table.lines, by_label, by_name, strict=False):
        if other not in (None, label):
            raise VoxfcError(
                f"{table.path}, line {line}: label {label} has the name of region {other}. Correct "
                "the table, or remove one of the two columns."
            )
    return list(by_label)


def _from_table(path: Path, names: Mapping[int, str]) -> Networks:
    """Read networks from a table with a column of them, and one of labels or names."""
    table = read_table(path, NETWORK_COLUMNS)
    column = next(name for name in NETWORK_COLUMNS if name in table.columns)
    cells: dict[int, str] = {}
    rows = zip(
        table.lines, _region_of_rows(table, column, names), table.columns[column], strict=True
    )
    for line, label, cell in rows:
        if label and fold(cells.setdefault(label, cell)) != fold(cell):
            raise VoxfcError(
                f"{path}, line {line}: region {label} is in both '{cells[label]}' and '{cell}'. "
                "Give each region one network."
            )
    return _assigned(cells, names, path.name)


def _from_column(asked: str, columns: LabelColumns, names: Mapping[int, str]) -> Networks:
    """Take the networks from the label table's column with the heading `asked`."""
    if (cells := columns.get(plain_heading(asked))) is not None:
        return _assigned(cells, names, f"the label table's column '{asked}'")
    hint = suggestion(asked, columns) if columns else "Give a table with a column 'network'."
    if Path(asked).is_file():
        hint = f"For the file of that name, write {as_table(asked)}."
    raise VoxfcError(f"--networks: the label table has no column '{asked}'. {hint}")


def _by_default(columns: LabelColumns, names: Mapping[int, str]) -> Networks:
    """Take the networks from a usual column of the label table, or else the regions' names."""
    known = [name for name in NETWORK_COLUMNS if plain_heading(name) in columns]
    found = _from_column(known[0], columns, names) if known else Networks()
    if not found.of_region:
        parts = {label: network_in_name(name) for label, name in names.items()}
        found = _assigned(parts, names, "the regions' names")
    if (count := len(set(found.of_region.values()))) > MAX_NETWORKS:
        text = f"There are no network effects: {found.source} would give {count:,} networks"
        return Networks(notes=[f"{text}, and the limit is {MAX_NETWORKS}."])
    return found


def find_networks(
    asked: str | None, names: Mapping[int, str], label_columns: Callable[[], LabelColumns]
) -> Networks:
    """Return the networks that --networks asks for.

    Args:
        asked: The path of a table, a column of the label table, "none", or None for the default.
        names: The names of the run's regions, by label.
        label_columns: Reads the label table's columns. It is called only if they are needed.
    """
    if asked is None:
        return _by_default(label_columns(), names)
    if asked.casefold() == "none":
        return Networks()
    if is_table(asked):
        found = _from_table(Path(asked), names)
    else:
        found = _from_column(asked, label_columns(), names)
    count = len(set(found.of_region.values()))
    if not 0 < count <= MAX_NETWORKS:
        raise VoxfcError(
            f"--networks: {found.source} puts this run's regions in {count:,} networks, and there "
            f"must be 1 to {MAX_NETWORKS}. Check that it is for this atlas, and names networks."
        )
    return found
