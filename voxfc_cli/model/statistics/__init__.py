"""What Step 2 knows of each participant in each pair of regions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from voxfc_cli.model import Array


def _absent() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """Each is pairs × participants, and is empty where its source does not give it.

    A participant's value is a mean over their scans, weighted by the volumes.
    """

    # From the Step 1 fits: the voxel correlation, and T′ times its variance at zero.
    y: Array = field(default_factory=_absent)
    v0: Array = field(default_factory=_absent)
    # From either source: the sum of T′, zero without the pair, and 2 artanh r of the region means.
    volumes: Array
    mean_z: Array = field(default_factory=_absent)
    mean_cov: Array = field(default_factory=_absent)  # of the region means, from the fits
    # From the scans: the far voxel pairs' correlation and reliability, so that E c ≈ sρ.
    c: Array = field(default_factory=_absent)
    s: Array = field(default_factory=_absent)
    far_volumes: Array = field(default_factory=_absent)
    own_volumes: Array = field(default_factory=_absent)  # with the scans too small for d as well

    def given(self) -> dict[str, Array]:
        """Those that are not empty, by name."""
        return {name: values for name, values in vars(self).items() if values.shape != (0, 0)}

    def each(self, change: Callable[[Array], Array]) -> "Statistics":
        return replace(self, **{name: change(values) for name, values in self.given().items()})

    @classmethod
    def side_by_side(cls, parts: Sequence["Statistics"]) -> "Statistics":
        """The same pairs, for the participants of one part after another."""
        return cls(**{k: np.hstack([getattr(part, k) for part in parts]) for k in parts[0].given()})
