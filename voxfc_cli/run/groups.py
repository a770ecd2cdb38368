"""Who shares a covariance, and so which Step 1 fits a run should hold, from which scans."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import compress, pairwise
from typing import Literal

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.images.grids import Space, lattices
from voxfc_cli.inputs.images.sidecars import TR_TOLERANCE, declared_smoothing
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.scans import ScanHeader
from voxfc_cli.settings import CovarianceSettings

POOLED = "all"


class CannotFit(VoxfcError):
    """Step 1 cannot be done on these scans, though the methods that need no fit can."""


def group_scans(manifest: Manifest, settings: CovarianceSettings) -> dict[str, list[Scan]]:
    """Return the scans that share each covariance, by the group's name and in a fixed order."""
    scans = manifest.without(settings.leave_out)
    if not scans:
        raise VoxfcError("--leave-out names every scan. Keep some.")
    by = settings.group_by.casefold()
    if by == "none" or settings.own_fits:
        names = {s.participant: POOLED if by == "none" else s.participant for s in scans}
    else:
        advice = "--group-by needs one value per participant."
        names = Covariates.read(manifest, None, settings.leave_out).factor(by, advice=advice)
    if lacking := sorted({scan.participant for scan in scans} - set(names)):
        raise VoxfcError(
            f"{manifest.table.path}: {some(lacking)} have no '{by}' to be grouped by. Fill it in, "
            "or name them with --leave-out."
        )
    groups = defaultdict(list)
    for scan in scans:
        groups[names[scan.participant]].append(scan)
    return dict(sorted(groups.items()))


def check_grids(group: str, grids: dict[Scan, Space]) -> None:
    """Raise `CannotFit` unless a group's voxels have the same sizes and places in each scan.

    Fields of view may differ.
    """
    whole = lattices(grids.values())
    if len(set(whole.values())) == 1:
        return
    odd = [(a, b) for a, b in pairwise(grids) if whole[grids[a]] != whole[grids[b]]]
    a, b = next(((a, b) for a, b in odd if a.participant == b.participant), odd[0])
    remedy = (
        f"Resample one of the two, or go on with --leave-out {b.name}"
        if a.participant == b.participant
        else "Give them different sites, use --group-by participant or a column that separates "
        "them, or resample the scans"
    )
    raise CannotFit(
        f"Group '{group}' mixes grids: {a.name} has {grids[a]}, and {b.name} has {grids[b]}. One "
        f"covariance needs one lattice of voxels. {remedy}."
    )


def mixed_trs(group: str, trs: Iterable[float | None]) -> list[str]:
    """Return a warning if a group's repetition times, in seconds, differ."""
    known = sorted({tr for tr in trs if tr})
    if not known or known[-1] - known[0] <= TR_TOLERANCE * known[-1]:
        return []
    return [
        f"Group '{group}' mixes TRs ({some(f'{tr:g}' for tr in known)} s), but φ is per volume. "
        "Group by a column that separates them."
    ]


@dataclass(frozen=True)
class FitKey:
    """One region in one group: the scans that cover it, and what its fit must be made from.

    Attributes:
        group: The group's name.
        roi: The region's label.
        scans: The group's scans that have enough valid voxels in the region.
        fingerprint: A hash of those scans' series and of the settings that decide the fit.
        n_values: The region's voxels times the volumes of all those scans.
        cost: About how much arithmetic the fit takes, by which shards are balanced.
    """

    group: str
    roi: int
    scans: tuple[Scan, ...] = field(hash=False)
    fingerprint: str
    n_values: int
    cost: float

    @property
    def name(self) -> str:
        """The fit's name in flags and messages, as GROUP:ROI."""
        return f"{self.group}:{self.roi}"


@dataclass(frozen=True)
class Grouping:
    """Groups whose scans are all up to date, with what the later steps need of the settings."""

    run: RunFolder
    names: dict[int, str]  # of the regions
    groups: dict[str, list[Scan]]
    headers: dict[str, ScanHeader]  # by the scan's name
    centering: Literal["voxel", "roi"]
    is_cleaned: bool
    is_low_passed: bool
    min_coverage: float
    group_by: str
    own_fits: bool
    signal: str
    keeps_voxels: bool
    # By the scan's name, noted while its summary is at hand so that it is not read again
    mean_fc: dict[str, float | None] = field(default_factory=dict, init=False)
    _coverage: dict[str, Array] = field(default_factory=dict, init=False)
    _keys: dict[tuple[int, ...], list[FitKey]] = field(default_factory=dict, init=False)

    @cached_property
    def participants(self) -> dict[str, str]:
        """Each participant's group, in the order that all of Step 2's arrays use."""
        return {scan.participant: group for group, scans in self.groups.items() for scan in scans}

    @property
    def scans(self) -> list[Scan]:
        """All the scans, group by group."""
        return [scan for scans in self.groups.values() for scan in scans]

    def grids(self, group: str) -> dict[Scan, Space]:
        """Return the grid of each scan in a group."""
        return {scan: self.headers[scan.name].grid for scan in self.groups[group]}

    @cached_property
    def _sizes(self) -> dict[str, Counter[int]]:
        """By scan, each region's voxels on its lattice, in its group's widest view of it."""
        sizes: dict[str, Counter[int]] = {}
        for grids in map(self.grids, self.groups):
            whole = lattices(grids.values())
            largest: dict[Space, Counter[int]] = defaultdict(Counter)
            for grid, scan in {grid: scan for scan, grid in grids.items()}.items():
                largest[whole[grid]] |= Counter(self.headers[scan.name].atlas_voxels)
            sizes |= {scan.name: largest[whole[grid]] for scan, grid in grids.items()}
        return sizes

    def size_of(self, key: FitKey) -> int:
        """Return how many voxels the atlas gives a fit's region, for its group's first scan."""
        return self._sizes[self.groups[key.group][0].name][key.roi]

    def require_one_grid(self, groups: Iterable[str] | None = None) -> None:
        """Raise `CannotFit` if any of these groups, or by default of all, mixes lattices."""
        for group in self.groups if groups is None else groups:
            check_grids(group, self.grids(group))

    def fit_keys(self, labels: Iterable[int]) -> list[FitKey]:
        """Return the fits that these regions should have, group by group."""
        if (own := tuple(labels)) not in self._keys:
            self._keys[own] = [key for group in self.groups for key in self._fit_keys(group, own)]
        return list(self._keys[own])

    def _fit_keys(self, group: str, labels: Iterable[int]) -> Iterator[FitKey]:
        headers = {scan: self.headers[scan.name] for scan in self.groups[group]}
        shared: tuple[object, ...] = (self.centering, self.signal == "corrected")
        if not all(g.matches(whole) for g, whole in lattices(self.grids(group).values()).items()):
            shared += ("several fields of view",)
        if any(header.denoising for header in headers.values()):
            shared += ("denoised",)
        covered, rows = (
            np.array([self._covered(scan.name) for scan in headers]),
            list(headers.items()),
        )
        starts = [(s.participant, s.run, fingerprint(asdict(h.grid), h.volumes)) for s, h in rows]
        lengths, places = np.array([len(h.volumes) for _, h in rows]), list(self.names)
        checksums = np.array([header.regions.of(self.names)[1] for header in headers.values()])
        for label in labels:
            own = np.flatnonzero(covered[:, places.index(label)]).tolist()
            crcs = checksums[own, places.index(label)].tolist()
            parts = [(*starts[k], crc) for k, crc in zip(own, crcs, strict=True)]
            scans, volumes = [rows[k][0] for k in own], int(lengths[own].sum())
            size = self._sizes[rows[-1][0].name][label]
            # Rotating the data, then decomposing R_s
            cost = 1e6 + volumes * size * (size + volumes / max(len(scans), 1) + 200) + 5 * size**3
            yield FitKey(
                group, label, tuple(scans), fingerprint(shared, size, parts), volumes * size, cost
            )

    def _covered(self, name: str) -> Array:
        """Return whether the scan of this name has enough voxels, for each region in `names`."""
        if name not in self._coverage:
            header, sizes = self.headers[name], self._sizes[name]
            in_atlas = np.array([sizes[label] for label in self.names])
            self._coverage[name] = header.covers(self.names, in_atlas, self.min_coverage)
        return self._coverage[name]

    def covered(self, name: str) -> list[int]:
        """Return the labels of the regions in which the scan of this name has enough voxels."""
        return list(compress(self.names, self._covered(name).tolist()))

    def uncovered(self, key: FitKey) -> dict[str, str]:
        """Return why each scan of a fit's group that is not in the fit was left out, by name."""
        if len(key.scans) == len(self.groups[key.group]):
            return {}
        members, reasons = {scan.name for scan in key.scans}, {}
        for name in (scan.name for scan in self.groups[key.group] if scan.name not in members):
            size, valid = self._sizes[name][key.roi], self.headers[name].n_valid(key.roi)
            if self.headers[name].is_series:
                reasons[name] = "its series is constant or has gaps"
            elif size:
                reasons[name] = f"{valid} of {size} voxels are valid"
            else:
                reasons[name] = "the region is empty on its grid"
        return reasons

    @cached_property
    def declared_smoothing(self) -> dict[str, float]:
        """The FWHM in mm of each scan whose name or sidecar shows smoothing, or 0 if not how much.

        For a scan that is out of reach, it is what `extract` recorded.
        """
        found = {}
        for scan in self.scans:
            width = declared_smoothing(scan.bold)
            if not scan.bold.exists() and self.headers[scan.name].declared_fwhm_mm is not None:
                width = self.headers[scan.name].declared_fwhm_mm
            if width is not None:
                found[scan.name] = width
        return found

    @property
    def warnings(self) -> list[str]:
        """A warning for each group that mixes repetition times."""
        return [
            text
            for group, scans in self.groups.items()
            for text in mixed_trs(group, (self.headers[scan.name].tr for scan in scans))
        ]
