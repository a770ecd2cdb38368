"""The one place that commands ask whether anything in a run is current.

Damage that shows only once the work is under way.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

from voxfc_cli.design.covariates import Covariates, displacement_in_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.errors import VoxfcError, WorkFailed, command, counted, some
from voxfc_cli.inputs.atlases.schaefer import schaefer_folder
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.sources import fails_own_checksum, has_changed
from voxfc_cli.run import fits, older_releases, provenance, scans
from voxfc_cli.run.artifacts import Checked, Damaged, intact_json, judge
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fits import FitHeader
from voxfc_cli.run.folder import TablesHeader
from voxfc_cli.run.groups import FitKey, Grouping, group_scans
from voxfc_cli.run.results import AnalysisRecord, ReportRecord, ResultsFolder
from voxfc_cli.run.scans import ParcelsHeader, ScanHeader
from voxfc_cli.run.selection import Selection, kept_keys, on_fits
from voxfc_cli.settings import CovarianceSettings, RegressSettings


class RunState:
    """A run, held against its inputs and Step 1's settings. Nothing here writes.

    Scans and parcels are judged once. With `verify`, every byte of them and their files is read.
    """

    def __init__(
        self, cohort: Cohort, covariance: CovarianceSettings, verify: bool = False
    ) -> None:
        self.cohort, self.run, self.covariance, self.verify = cohort, cohort.run, covariance, verify
        self._voxels: dict[str, Checked[ScanHeader]] = {}
        self._scans: dict[str, Checked[ScanHeader]] = {}
        self._parcels: dict[Space, Checked[ParcelsHeader]] = {}
        self._groupings: dict[tuple[str, ...], Grouping] = {}

    @classmethod
    def as_recorded(cls, cohort: Cohort, verify: bool = False) -> "RunState":
        record = cohort.run.covariance_record()
        state = cls(cohort, record.settings if record else CovarianceSettings(), verify)
        try:
            _ = state.groups
        except VoxfcError as error:
            raise VoxfcError(
                f"{error}\nThe groups and those left out are as in `{state.fit_command}`. To "
                "change them, run that with other flags."
            ) from None
        return state

    # The atlas and the scans

    @cached_property
    def _atlas_files(self) -> dict[str, Path]:
        """Schaefer's own are looked for only with `verify`, since that is slow."""
        sources = self.cohort.record.sources.items()
        cached = {k: schaefer_folder() / s.file for k, s in sources if self.verify and not s.path}
        return self.cohort.atlas_files | cached

    @cached_property
    def changed_atlas(self) -> dict[str, Path]:
        """The atlas's files that have been edited since `extract` read them, by their role."""
        return {
            role: path
            for role, path in self._atlas_files.items()
            if has_changed(path, self.cohort.record.sources[role])
            or (self.verify and fails_own_checksum(path))
        }

    def _judge_scan(self, path: Path, scan: Scan) -> Checked[ScanHeader]:
        def why_stale(header: ScanHeader) -> str:
            files = older_releases.recorded_files(self.cohort, scan, header)
            reason = scans.why_scan_is_stale(self.cohort, scan, header, files, self.verify)
            return reason or older_releases.outdated_scan(self.cohort, scan, header)

        return judge(path, ScanHeader, why_stale, self.verify, "not extracted yet")

    def voxels(self, scan: Scan) -> Checked[ScanHeader]:
        """Judge a scan's file of voxel series."""
        if scan.name not in self._voxels:
            found = self._judge_scan(self.run.scan_file(scan.name), scan)
            if found.state in ("missing", "stale"):
                failure = intact_json(self.run.failure_file(scan.name), scans.Failure)
                if failure and failure.fingerprint == self.cohort.scan_fingerprint:
                    found = Checked("failed", failure.reason)
            self._voxels[scan.name] = found
        return self._voxels[scan.name]

    def scan(self, scan: Scan) -> Checked[ScanHeader]:
        """Judge whether a scan can be analysed. A current summary stands for deleted voxels."""
        if scan.name not in self._scans:
            found = self.voxels(scan)
            if found.state == "missing":
                summaries = (self._judge_scan(p, scan) for p in self.run.summary_files(scan.name))
                found = next((summary for summary in summaries if summary.is_done), found)
            self._scans[scan.name] = found
        return self._scans[scan.name]

    def require_voxels(self, grouping: Grouping) -> None:
        """Raise `VoxfcError` unless these scans' voxel series are there, as Step 1 needs."""
        checked = {scan.name: self.voxels(scan) for scan in grouping.scans}
        if waiting := {name: found for name, found in checked.items() if not found.is_done}:
            raise self._lacks(waiting)

    def parcels(self, grid: Space) -> Checked[ParcelsHeader]:
        """They are small enough to read in full."""

        def why_stale(header: ParcelsHeader) -> str:
            is_same = header.fingerprint == self.cohort.scan_fingerprint and header.grid == grid
            return "it is of another atlas or grid" * (not is_same)

        if grid not in self._parcels:
            key = self.cohort.parcels_key(grid)
            paths = [self.run.mesh_file(key)] * isinstance(grid, Surface)
            for path in [*paths, self.run.parcels_file(key)]:
                self._parcels[grid] = judge(path, ParcelsHeader, why_stale, True, f"{path} is gone")
                if not self._parcels[grid].is_done:
                    break
        return self._parcels[grid]

    def is_extracted(self, scan: Scan) -> bool:
        """Whether `extract` has nothing left to do for it, the atlas on its grid included."""
        found = self.voxels(scan)
        return found.is_done and self.parcels(found.record.grid).is_done

    @cached_property
    def groups(self) -> dict[str, list[Scan]]:
        return group_scans(self.cohort.manifest, self.covariance)

    @property
    def ready_groups(self) -> list[str]:
        return [k for k, own in self.groups.items() if all(self.scan(s).is_done for s in own)]

    def grouping(self, groups: Collection[str] | None = None) -> Grouping:
        """These groups, or all. Raises unless their scans are up to date."""
        if self.changed_atlas:
            raise VoxfcError(
                f"{some(self.changed_atlas.values())} changed after extraction. "
                f"Run `{self.cohort.extract_command}`."
            )
        return self.extracted(self.groups if groups is None else groups)

    def extracted(self, groups: Collection[str]) -> Grouping:
        """As `grouping`, but by the atlas as `extract` read it."""
        if (key := tuple(groups)) not in self._groupings:
            self._groupings[key] = self._grouping(groups)
        return self._groupings[key]

    def _grouping(self, groups: Collection[str]) -> Grouping:
        chosen = {group: self.groups[group] for group in groups}
        checked = {scan.name: self.scan(scan) for own in chosen.values() for scan in own}
        if waiting := {name: found for name, found in checked.items() if not found.is_done}:
            raise self._lacks(waiting)
        extract = self.cohort.settings
        denoised = [done for found in checked.values() if (done := found.record.denoising)]
        return Grouping(
            run=self.run,
            names=self.cohort.names,
            groups=chosen,
            headers={name: found.record for name, found in checked.items()},
            centering=extract.centering,
            is_cleaned=extract.cleans or bool(denoised),
            is_low_passed=bool(extract.low_pass) or any(done.low_pass for done in denoised),
            min_coverage=extract.min_coverage,
            group_by=self.covariance.group_by,
            own_fits=self.covariance.own_fits,
            signal=self.covariance.signal,
        )

    def _lacks(self, waiting: dict[str, Checked[ScanHeader]]) -> VoxfcError:
        lines = [f"  {name} is {found.state}: {found.reason}" for name, found in waiting.items()]
        failed = [name for name, found in waiting.items() if found.state == "failed"]
        leave = [word for name in failed or list(waiting)[:1] for word in ("--leave-out", name)]
        without = command("estimate-cov", self.run.path, *self.covariance.flags(), *leave)
        return VoxfcError(
            f"{self.run.path} lacks {counted(len(waiting), 'scan')}:\n"
            + "\n".join(lines[:10])
            + f"\nRun `{self.cohort.extract_command}`. To go on without a scan, name it, as in "
            f"`{without}`."
        )

    def left_out(self) -> dict[Scan, str]:
        """The scans named in --leave-out, each with why it could not be extracted, if it failed."""
        named = self.cohort.manifest.named(self.covariance.leave_out)
        return {s: self.scan(s).reason * (self.scan(s).state == "failed") for s in named}

    def not_checked(self) -> list[str]:
        """What is taken on trust for being out of reach, among all that has been asked about."""
        cohort = self.cohort
        done = [s for s in cohort.manifest.scans if s.name in self._voxels and self.scan(s).is_done]
        absent = [paths[0] for scan in done if (paths := scans.out_of_reach(cohort, scan))]
        atlas = [path for path in self._atlas_files.values() if not path.exists()]
        texts = [f"{note} Later edits to the manifest are not seen." for note in cohort.notes]
        texts += [
            f"The files of {counted(len(absent), 'scan')} are not there ({some(absent, 1)}), so "
            "what was extracted from them is used without being checked against them."
        ] * bool(absent)
        return texts + [f"{path} is not there, so it was not checked for edits." for path in atlas]

    # Step 1

    @property
    def fit_command(self) -> str:
        return command("estimate-cov", self.run.path, *self.covariance.flags())

    def fit(self, fit_key: FitKey) -> Checked[FitHeader]:
        """Judge the fit of one region in one group."""
        found = judge(
            self.run.fit_file(fit_key.group, fit_key.roi),
            FitHeader,
            lambda header: (
                fits.why_fit_is_stale(header, fit_key) or older_releases.outdated_fit(header)
            ),
            self.verify,
            "not fitted yet",
        )
        if found.is_done and found.record.fit.status == "not_converged":
            return Checked("failed", "the fit did not converge", found.record)
        return found

    def finished_fits(self, fit_keys: Iterable[FitKey]) -> fits.Fits:
        """Those that are up to date, converged or not."""
        checked = {fit_key: self.fit(fit_key) for fit_key in fit_keys}
        return {
            u: found.record for u, found in checked.items() if found.state in ("done", "failed")
        }

    @property
    def n_fits(self) -> int:
        return len(self.groups) * len(self.cohort.names)

    def tables_header(self, grouping: Grouping, finished: fits.Fits) -> TablesHeader:
        return fits.tables_header(grouping, self.covariance, finished, self.n_fits)

    def tables(self, expected: TablesHeader) -> dict[Path, Checked[TablesHeader]]:
        return fits.check_tables(self.run, expected)

    # Step 2

    def _displacement(self, scan: Scan) -> float | None:
        """What `extract` recorded, so that the run can be used away from its tables."""
        found = self.scan(scan) if scan.confounds else None
        if found and found.is_done and older_releases.knows_motion(found.record):
            return found.record.mean_fd
        return displacement_in_table(scan)

    def covariates(self, settings: RegressSettings) -> Covariates:
        found = Covariates.read(
            self.cohort.manifest, settings.covariates, self.covariance.leave_out, settings.repeated
        )
        return replace(found, displacement=cache(self._displacement))

    def select(self, settings: RegressSettings) -> Selection:
        edges, grouping = Edges.chosen(settings, self.cohort.names), self.grouping()
        fit_keys, methods = grouping.fit_keys(edges.labels), settings.methods
        kept = kept_keys(fit_keys, settings.leave_out_fit)
        checked = {fit_key: self.fit(fit_key) for fit_key in kept} if on_fits(methods) else {}
        return Selection(grouping, methods, edges, fit_keys, kept, checked, self.fit_command)

    def folder(self, name: str) -> ResultsFolder:
        return ResultsFolder(self.run.results_folder(name))

    def results(self, name: str) -> Checked[AnalysisRecord]:
        """By the settings that they were made with."""
        folder = self.folder(name)
        found = judge(
            folder.record_file("analysis"),
            AnalysisRecord,
            lambda record: self._why_stale(name, record),
            if_missing="regress has not finished",
        )
        found = provenance.with_files(found, folder, "analysis")
        if found.is_done:
            settings = provenance.asked_settings(found.record.settings, self.run, name)
            given = self.cohort.manifest, self.select(settings), settings, found.record
            if reason := older_releases.outdated_results(*given):
                return replace(found, state="stale", reason=reason, is_readable=True)
        return found

    def _why_stale(self, name: str, record: AnalysisRecord) -> str:
        settings = provenance.asked_settings(record.settings, self.run, name)
        if self.changed_atlas or len(self.ready_groups) < len(self.groups):
            return "extract is not up to date"
        if self.may_outdate_copy(name, record):
            return (
                "they were made from another manifest than the run's own copy, which may be the "
                f"older one; put {self.cohort.manifest.table.path} back first"
            )
        try:
            selection = self.select(settings)
            given = self.cohort, self.covariance, selection, settings
            reason = older_releases.why_other_inputs(*given, record) or provenance.why_other_values(
                *given, lambda: self.covariates(settings), record
            )
        except VoxfcError as error:
            return f"they cannot be made from the run as it is now. {error}".rstrip(".")
        if reason:
            return provenance.why_other_settings(self.cohort, self.covariance, record) or reason
        return provenance.why_other_fits(selection, record)

    def may_outdate_copy(self, name: str, record: AnalysisRecord) -> bool:
        """Return whether results came from a newer manifest than the run's own copy."""
        settings = provenance.asked_settings(record.settings, self.run, name)
        return older_releases.may_outdate_copy(
            self.cohort, record, lambda then: RunState(self.cohort, then).select(settings)
        )

    def holds(self, settings: RegressSettings) -> bool:
        """Return whether the results of these very settings are there and up to date."""
        record = self.folder(settings.name).record()
        if record is None or not older_releases.needs_no_rerun(record):
            return False
        wanted = provenance.stored_settings(settings, self.run)
        return record.settings.flags() == wanted.flags() and self.results(settings.name).is_done

    def report(self, name: str, of: Checked[AnalysisRecord]) -> Checked[ReportRecord]:
        return provenance.check_report(self.folder(name), of)


class Snapshot(RunState):
    """The state for commands that make no fits, and so need to judge each only once."""

    def __init__(
        self, cohort: Cohort, covariance: CovarianceSettings, verify: bool = False
    ) -> None:
        super().__init__(cohort, covariance, verify)
        self._fits: dict[FitKey, Checked[FitHeader]] = {}

    def fit(self, fit_key: FitKey) -> Checked[FitHeader]:
        if fit_key not in self._fits:
            self._fits[fit_key] = super().fit(fit_key)
        return self._fits[fit_key]


@contextmanager
def discarding_damage(state: RunState, again: str) -> Iterator[None]:
    """Delete a scan, fit or cache that is found damaged, so that its stage sees it missing.

    `again` is the command that is running.
    """
    makers = {
        "scans": f"Run `{state.cohort.extract_command}`, then this command again.",
        "parcels": f"Run `{state.cohort.extract_command}`, then this command again.",
        "fits": f"Run `{state.fit_command}`, then this command again.",
        "pairs": f"Run `{again}` again.",
    }

    def remedy(path: Path) -> str:
        own = (text for name, text in makers.items() if state.run.path / name in path.parents)
        return next(own, "")

    try:
        yield
    except Damaged as error:
        if not (text := remedy(error.path)):
            raise
        error.path.unlink(missing_ok=True)
        raise WorkFailed(f"{error.path} was damaged, and has been deleted. {text}") from None
    except FileNotFoundError as error:
        if not (text := remedy(Path(error.filename or ""))):
            raise
        raise WorkFailed(f"{error.filename} is missing. {text}") from None
