"""The pairs of regions that an analysis tests."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.atlases.labels import find_pair, find_region
from voxfc_cli.inputs.pairs import pairs_between, read_pairs
from voxfc_cli.settings import RegressSettings, names_networks

# With up to this many pairs, each resample is refitted, and each person's values are saved.
FEW_PAIRS = 50
MAX_RESULT_ROWS = 27_000_000
# Gives each region's network by its label. It is called only where --pairs names networks.
NetworksOfRegions = Callable[[], Mapping[int, str]]


@dataclass(frozen=True)
class Edges:
    """The chosen pairs.

    Attributes:
        pairs: Pairs × 2 labels, the lower first, in rising order.
        names: The name of every region that could have been chosen, by its label.
        named: The pairs that were named one by one, with --pair or in a table.
    """

    pairs: Array
    names: dict[int, str]
    named: Collection[tuple[int, int]] = ()

    @classmethod
    def chosen(
        cls, settings: RegressSettings, names: dict[int, str], networks: NetworksOfRegions
    ) -> "Edges":
        """Return the pairs of --pair, --pairs and --seed-roi, or every pair if none is given."""
        named = {find_pair(text, names) for text in settings.pair}
        for path in settings.pairs_tables:
            named |= read_pairs(path, names)
        pairs = set(named)
        for text in filter(names_networks, settings.pairs):
            pairs |= pairs_between(text, networks())
        if settings.seed_roi:
            seed = find_region(settings.seed_roi, names)
            pairs |= {(min(seed, other), max(seed, other)) for other in names if other != seed}
        if len(names) < 2:
            raise VoxfcError(
                "The run has one region, and a pair needs two. Extract with more --roi."
            )
        return cls(np.array(sorted(pairs) or list(combinations(names, 2))), names, named)

    @cached_property
    def labels(self) -> list[int]:
        """The labels of the regions that are in any pair, in rising order."""
        return np.unique(self.pairs).tolist()

    @cached_property
    def ends(self) -> Array:
        """Pairs × 2 places among `labels`."""
        return np.searchsorted(self.labels, self.pairs)

    @property
    def named_places(self) -> Array:
        """The places of the pairs that were named one by one."""
        return np.flatnonzero([tuple(pair) in self.named for pair in self.pairs.tolist()])

    def places_of(self, texts: Collection[str]) -> Array:
        """Return the places of pairs that are written as A:B."""
        places = {(a, b): place for place, (a, b) in enumerate(self.pairs.tolist())}
        wanted = {text: find_pair(text, self.names) for text in texts}
        if strangers := [text for text, pair in wanted.items() if pair not in places]:
            raise VoxfcError(
                f"--save-y: {some(strangers)} is not among the pairs analysed. Add it with --pair."
            )
        return np.unique(np.array([places[pair] for pair in wanted.values()], dtype=int))

    def saved(self, save_y: Collection[str]) -> Array:
        """Return the places of the pairs for which each person's own values are saved."""
        if save_y:
            return self.places_of(save_y)
        return np.arange(len(self.pairs) if len(self.pairs) <= FEW_PAIRS else 0)

    def require_few_enough(self, methods: Collection[str], n_contrasts: int) -> None:
        """Raise `VoxfcError` if these methods cannot take so many pairs."""
        from voxfc_cli.glm.methods import METHODS  # `extract` has no use for the registry

        count = len(self.pairs)
        if count > FEW_PAIRS and (slow := [m for m in methods if METHODS[m].reads_voxels]):
            raise VoxfcError(
                f"{slow[0]} refits both regions for each pair, so it takes at most {FEW_PAIRS} "
                f"pairs, not {count:,}. Choose some with --pair."
            )
        if count * len(methods) * n_contrasts > MAX_RESULT_ROWS:
            raise VoxfcError(
                f"{count:,} pairs would give over {MAX_RESULT_ROWS:,} rows of results. Choose "
                "fewer with --seed-roi or --pair, or one --method at a time."
            )
