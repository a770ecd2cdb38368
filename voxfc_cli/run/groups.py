"""Who shares a covariance, and so which Step 1 fits a run should hold, from which scans."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal

from voxfc_cli.connectivity.voxels import fewest_voxels
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.images.grids import Space, lattices
from voxfc_cli.inputs.images.sidecars import TR_TOLERANCE
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.scans import ScanHeader, ScanPart
from voxfc_cli.settings import CovarianceSettings

POOLED = "all"


class CannotFit(VoxfcError):
    """Step 1 cannot be done on these scans, though the methods that need no fit can."""


def group_scans(manifest: Manifest, settings: CovarianceSettings) -> dict[str, list[Scan]]:
    """The scans that share each covariance, in a fixed order."""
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
    """Fields of view may differ, but not the voxels' sizes and places."""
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
    known = sorted({tr for tr in trs if tr})
    if not known or known[-1] - known[0] <= TR_TOLERANCE * known[-1]:
        return []
    return [
        f"Group '{group}' mixes TRs ({some(f'{tr:g}' for tr in known)} s), but φ is per volume. "
        "Group by a column that separates them."
    ]


@dataclass(frozen=True)
class FitKey:
    """One region in one group: the scans that cover it, and what its fit must be made from."""

    group: str
    roi: int
    scans: tuple[Scan, ...] = field(hash=False)
    fingerprint: str
    n_values: int
    cost: float

    @property
    def name(self) -> str:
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

    @cached_property
    def participants(self) -> dict[str, str]:
        """Each participant's group, in the order that all of Step 2's arrays use."""
        return {scan.participant: group for group, scans in self.groups.items() for scan in scans}

    @property
    def scans(self) -> list[Scan]:
        return [scan for scans in self.groups.values() for scan in scans]

    def grids(self, group: str) -> dict[Scan, Space]:
        return {scan: self.headers[scan.name].grid for scan in self.groups[group]}

    def part(self, scan: Scan, labels: Iterable[int]) -> ScanPart:
        """All that a worker needs to read these regions of a scan."""
        return ScanPart.of(self.run.scan_file(scan.name), self.headers[scan.name], labels)

    @cached_property
    def _sizes(self) -> dict[str, Counter[int]]:
        sizes: dict[str, Counter[int]] = {}
        for grids in map(self.grids, self.groups):
            whole = lattices(grids.values())
            largest: dict[Space, Counter[int]] = defaultdict(Counter)
            for grid, scan in {grid: scan for scan, grid in grids.items()}.items():
                largest[whole[grid]] |= Counter(self.headers[scan.name].atlas_voxels)
            sizes |= {scan.name: largest[whole[grid]] for scan, grid in grids.items()}
        return sizes

    def region_size(self, scan: Scan, label: int) -> int:
        """A region's voxels on a scan's lattice, in its group's widest view of it."""
        return self._sizes[scan.name][label]

    def require_one_grid(self, groups: Iterable[str] | None = None) -> None:
        """Step 1 needs this of each group."""
        for group in self.groups if groups is None else groups:
            check_grids(group, self.grids(group))

    def fit_keys(self, labels: Iterable[int]) -> list[FitKey]:
        if (key := tuple(labels)) not in self._made:
            self._made[key] = [
                fit_key for group in self.groups for fit_key in self._fit_keys(group, key)
            ]
        return list(self._made[key])

    @cached_property
    def _made(self) -> dict[tuple[int, ...], list[FitKey]]:
        return {}

    def _fit_keys(self, group: str, labels: Iterable[int]) -> Iterator[FitKey]:
        headers = {scan: self.headers[scan.name] for scan in self.groups[group]}
        shared: tuple[object, ...] = (self.centering, self.signal == "corrected")
        if not all(g.matches(whole) for g, whole in lattices(self.grids(group).values()).items()):
            shared += ("several fields of view",)
        if any(header.denoising for header in headers.values()):
            shared += ("denoised",)
        members = [(s, h, fingerprint(asdict(h.grid), h.volumes)) for s, h in headers.items()]
        for label in labels:
            scans, parts, volumes, size = [], [], 0, 0
            for scan, header, layout in members:
                valid, checksum = header.regions.get(label, (0, 0))
                size = self.region_size(scan, label)
                if valid >= fewest_voxels(size, self.min_coverage):
                    scans.append(scan)
                    parts.append((scan.participant, scan.run, layout, checksum))
                    volumes += len(header.volumes)
            # Rotating the data, then decomposing R_s
            cost = 1e6 + volumes * size * (size + volumes / max(len(scans), 1) + 200) + 5 * size**3
            yield FitKey(
                group, label, tuple(scans), fingerprint(shared, size, parts), volumes * size, cost
            )

    def uncovered(self, fit_key: FitKey) -> dict[str, str]:
        """The scans of a unit's group that have too little of its region, each with the reason."""
        members, found = {scan.name for scan in fit_key.scans}, {}
        for scan in (scan for scan in self.groups[fit_key.group] if scan.name not in members):
            size, valid = (
                self.region_size(scan, fit_key.roi),
                self.headers[scan.name].n_valid(fit_key.roi),
            )
            found[scan.name] = (
                f"{valid} of {size} voxels are valid" if size else "the region is empty on its grid"
            )
        return found

    @property
    def warnings(self) -> list[str]:
        return [
            text
            for group, scans in self.groups.items()
            for text in mixed_trs(group, (self.headers[scan.name].tr for scan in scans))
        ]
