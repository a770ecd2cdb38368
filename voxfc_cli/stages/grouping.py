"""Which Step 1 fits a run needs, from which scans, and whether each is up to date."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from voxfc_cli.errors import VoxfcError, command, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.covariates import Covariates
from voxfc_cli.inputs.grids import Grid, lattices
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.sidecars import TR_TOLERANCE
from voxfc_cli.settings import CovarianceSettings
from voxfc_cli.stages.cohort import Checked, Cohort, named_scans
from voxfc_cli.store.artifacts import Damaged, Header, read_header

POOLED = "all"
# A scan needs this many valid voxels to join a region's fit, whatever --min-coverage is.
MIN_VOXELS = 3
# Fits stored without this number come from a search that could end anywhere along a ridge.
FIT_REVISION = 1


class CannotFit(VoxfcError):
    """Step 1 cannot be done on these scans, though the methods that need no fit can."""


def _needs_new_search(header: Header) -> bool:
    """An early fit that failed, or whose field is so like the signal that λ² is arbitrary."""
    fit = header["fit"]
    if "revision" in header or "phi" not in fit:
        return False
    return fit["status"] == "not_converged" or (fit["phi"] < 0.05 and fit["psi_mm"] > 300)


def group_scans(manifest: Manifest, settings: CovarianceSettings) -> dict[str, list[Scan]]:
    """The scans that share each covariance, in a fixed order."""
    left_out = set(named_scans(manifest, settings.leave_out))
    scans = [scan for scan in manifest.scans if scan not in left_out]
    if not scans:
        raise VoxfcError("--leave-out names every scan. Keep some.")
    by = settings.group_by.casefold()
    if by in ("none", "participant", "participant_id"):
        names = {s.participant: POOLED if by == "none" else s.participant for s in scans}
    else:
        names = Covariates(manifest, left_out).factor(by)
    if lacking := sorted({scan.participant for scan in scans} - set(names)):
        raise VoxfcError(
            f"{manifest.table.path}: {some(lacking)} have no '{by}' to be grouped by. Fill it in, "
            "or name them with --leave-out."
        )
    groups = defaultdict(list)
    for scan in scans:
        groups[names[scan.participant]].append(scan)
    return dict(sorted(groups.items()))


def check_grids(group: str, grids: dict[Scan, Grid]) -> None:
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
class Unit:
    """One region in one group: the scans that cover it, and what its fit must be made from."""

    group: str
    roi: int
    scans: tuple[Scan, ...]
    fingerprint: str
    n_values: int
    cost: float

    @property
    def name(self) -> str:
        return f"{self.group}:{self.roi}"


class Grouping:
    def __init__(self, cohort: Cohort, settings: CovarianceSettings, verify: bool = False) -> None:
        self.cohort, self.settings, self._verify = cohort, settings, verify
        self.groups = group_scans(cohort.manifest, settings)
        self._scans: dict[str, Checked] = {}
        self._sizes: dict[str, dict[str, dict[str, int]]] = {}

    @classmethod
    def as_recorded(cls, cohort: Cohort, verify: bool = False) -> "Grouping":
        record = cohort.run.covariance_record()
        return cls(cohort, CovarianceSettings(**(record["settings"] if record else {})), verify)

    @property
    def own_fits(self) -> bool:
        return self.settings.group_by.casefold() in ("participant", "participant_id")

    @property
    def command(self) -> str:
        return command("estimate-cov", self.cohort.run.path, *self.settings.flags())

    @cached_property
    def participants(self) -> dict[str, str]:
        """Each participant's group, in the order that all of Step 2's arrays use."""
        return {scan.participant: group for group, scans in self.groups.items() for scan in scans}

    def covariates(self, table: Path | None) -> Covariates:
        """Those of the scans that are not left out."""
        manifest = self.cohort.manifest
        return Covariates.read(manifest, table, named_scans(manifest, self.settings.leave_out))

    def scans(self, groups: Iterable[str]) -> dict[str, Checked]:
        """The state of these groups' scans."""
        wanted = [scan for group in groups for scan in self.groups[group]]
        for scan in wanted:
            if scan.name not in self._scans:
                self._scans[scan.name] = self.cohort.check(scan, self._verify)
        return {scan.name: self._scans[scan.name] for scan in wanted}

    def header(self, scan: Scan) -> Header:
        """The header of a scan that `scans` has found done."""
        return self._scans[scan.name].header

    def is_ready(self, group: str) -> bool:
        return all(found.state == "done" for found in self.scans([group]).values())

    def grids(self, group: str) -> dict[Scan, Grid]:
        """The grid of each of a group's scans, which must all be done."""
        found = self.scans([group])
        return {s: Grid.from_record(found[s.name].header["grid"]) for s in self.groups[group]}

    def region_size(self, group: str, scan: Scan, label: int) -> int:
        """A region's voxels on a scan's lattice, in the group's widest view of it."""
        if group not in self._sizes:
            grids = self.grids(group)
            whole, largest = lattices(grids.values()), defaultdict(Counter)  # type: ignore[var-annotated]
            for grid, member in {grid: member for member, grid in grids.items()}.items():
                largest[whole[grid]] |= Counter(self.header(member)["atlas_voxels"])
            self._sizes[group] = {s.name: largest[whole[grid]] for s, grid in grids.items()}
        return self._sizes[group][scan.name][str(label)]

    def require_one_grid(self, groups: Iterable[str]) -> None:
        """Step 1 needs this of each group, whose scans must all be done."""
        for group in groups:
            check_grids(group, self.grids(group))

    def units(self, groups: Iterable[str], labels: Iterable[int]) -> list[Unit]:
        """These regions in these groups, whose scans must all be done."""
        return [unit for group in groups for unit in self._units(group, labels)]

    def _units(self, group: str, labels: Iterable[int]) -> Iterable[Unit]:
        headers = {name: found.header for name, found in self.scans([group]).items()}
        extracted = self.cohort.settings
        shared: tuple[object, ...] = (extracted.centering, self.settings.signal == "corrected")
        if not all(g.matches(whole) for g, whole in lattices(self.grids(group).values()).items()):
            shared += ("several fields of view",)
        layouts = {name: fingerprint(h["grid"], h["volumes"]) for name, h in headers.items()}
        for label in labels:
            scans, parts, volumes, size = [], [], 0, 0
            for scan in self.groups[group]:
                header = headers[scan.name]
                valid, checksum = header["regions"].get(str(label), (0, 0))
                size = self.region_size(group, scan, label)
                if valid >= max(MIN_VOXELS, extracted.min_coverage * size - 1e-9):
                    scans.append(scan)
                    parts.append((scan.participant, scan.run, layouts[scan.name], checksum))
                    volumes += len(header["volumes"])
            # Rotating the data, then decomposing R_s
            cost = 1e6 + volumes * size * (size + volumes / max(len(scans), 1) + 200) + 5 * size**3
            yield Unit(
                group, label, tuple(scans), fingerprint(shared, size, parts), volumes * size, cost
            )

    def check(self, unit: Unit) -> Checked:
        try:
            header = read_header(self.cohort.run.fit_file(unit.group, unit.roi), self._verify)
        except Damaged as error:
            return Checked("damaged", {}, f"{error.path} is damaged")
        if header is None:
            return Checked("missing", {}, "not fitted yet")
        if header["fingerprint"] != unit.fingerprint:
            return Checked("stale", {}, "its scans or settings changed")
        if _needs_new_search(header):
            return Checked("stale", {}, "an earlier voxfc stopped on a ridge of the likelihood")
        if header["fit"]["status"] == "not_converged":
            return Checked("failed", header, "the fit did not converge")
        return Checked("done", header)

    def finished_fits(self, units: Iterable[Unit]) -> dict[Unit, Header]:
        """The headers of those fits that are up to date, converged or not."""
        return {unit: header for unit in units if (header := self.check(unit).header)}

    def warnings(self, groups: Iterable[str]) -> list[str]:
        return [
            text
            for group in groups
            for text in mixed_trs(
                group, (found.header["tr"] for found in self.scans([group]).values())
            )
        ]
