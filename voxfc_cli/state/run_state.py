"""The one place that commands ask whether anything in a run is current."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.inputs.atlases.schaefer import schaefer_folder
from voxfc_cli.inputs.design.covariates import Covariates, displacement_in_table
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.sources import fails_own_checksum, has_changed
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.settings import CovarianceSettings, RegressSettings
from voxfc_cli.state import fits, results, scans
from voxfc_cli.state.checked import Checked, judge
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.context import why_other_context
from voxfc_cli.state.earlier_results import RESULTS_REVISION, outdated_results
from voxfc_cli.state.grouping import Grouping, Unit, group_scans
from voxfc_cli.state.selection import Selection, choose_pairs, kept_units, on_fits
from voxfc_cli.store.fits import FitHeader
from voxfc_cli.store.result_records import AnalysisRecord, ReportRecord
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import TablesHeader
from voxfc_cli.store.scans import ParcelsHeader, ScanHeader


class RunState:
    """A run, held against its inputs and Step 1's settings. Nothing here writes.

    Scans and parcels are judged once. With `verify`, every byte of them and their files is read.
    """

    def __init__(
        self, cohort: Cohort, covariance: CovarianceSettings, verify: bool = False
    ) -> None:
        self.cohort, self.run, self.covariance, self.verify = cohort, cohort.run, covariance, verify
        self._scans: dict[str, Checked[ScanHeader]] = {}
        self._parcels: dict[Space, Checked[ParcelsHeader]] = {}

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

    def scan(self, scan: Scan) -> Checked[ScanHeader]:
        if scan.name not in self._scans:
            self._scans[scan.name] = scans.check_scan(self.cohort, scan, self.verify)
        return self._scans[scan.name]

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
        found = self.scan(scan)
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
        done = [s for s in cohort.manifest.scans if s.name in self._scans and self.scan(s).is_done]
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

    def fit(self, unit: Unit) -> Checked[FitHeader]:
        return fits.check_fit(self.run, unit, self.verify)

    def finished_fits(self, units: Iterable[Unit]) -> fits.Fits:
        """Those that are up to date, converged or not."""
        checked = {unit: self.fit(unit) for unit in units}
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
        if found and found.is_done and found.record.knows_motion:
            return found.record.mean_fd
        return displacement_in_table(scan)

    def covariates(self, settings: RegressSettings) -> Covariates:
        found = Covariates.read(
            self.cohort.manifest, settings.covariates, self.covariance.leave_out, settings.repeated
        )
        return replace(found, displacement=cache(self._displacement))

    def select(self, settings: RegressSettings) -> Selection:
        pairs, grouping = choose_pairs(settings, self.cohort.names), self.grouping()
        units = grouping.units(np.unique(pairs).tolist())
        methods: list[str] = list(dict.fromkeys(settings.method))
        kept = kept_units(units, settings.leave_out_fit)
        checked = {unit: self.fit(unit) for unit in kept} if on_fits(methods) else {}
        return Selection(grouping, methods, pairs, units, kept, checked, self.fit_command)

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
        found = results.with_files(found, folder, "analysis")
        if found.is_done:
            settings = results.asked_settings(found.record.settings, self.run, name)
            if reason := outdated_results(self.cohort.manifest, settings, found.record):
                return replace(found, state="stale", reason=reason, is_readable=True)
        return found

    def _why_stale(self, name: str, record: AnalysisRecord) -> str:
        settings = results.asked_settings(record.settings, self.run, name)
        if self.changed_atlas or len(self.ready_groups) < len(self.groups):
            return "extract is not up to date"
        try:
            selection = self.select(settings)
        except VoxfcError as error:
            return f"they cannot be made from the run as it is now. {error}".rstrip(".")
        if self.may_outdate_copy(name, record):
            return (
                "they were made from another manifest than the run's own copy, which may be the "
                f"older one; put {self.cohort.manifest.table.path} back first"
            )
        return (
            results.why_other_inputs(self.cohort, self.covariance, selection, record)
            or results.why_other_fits(selection, record)
            or results.why_other_table(settings.covariates, record)
            or why_other_context(self.cohort, selection.grouping, settings, record)
        )

    def may_outdate_copy(self, name: str, record: AnalysisRecord) -> bool:
        """Earlier releases used an edited manifest without bringing the run's copy up to date."""
        if not self.cohort.is_away or (record.revision or 0) >= RESULTS_REVISION:
            return False
        if record.extract_settings.flags() != self.cohort.settings.flags():
            return False  # extract has been run since, and has always renewed the copy
        then = RunState(self.cohort, record.covariance_settings)
        try:
            selection = then.select(results.asked_settings(record.settings, self.run, name))
        except VoxfcError:
            return False
        return bool(results.why_other_inputs(self.cohort, then.covariance, selection, record))

    def holds(self, settings: RegressSettings) -> bool:
        """Whether the results of these very settings are there, as today's voxfc makes them."""
        record = self.folder(settings.name).record()
        wanted = results.stored_settings(settings, self.run)
        is_current = record and record.revision and record.has_context
        is_same = record and is_current and record.settings.flags() == wanted.flags()
        return bool(is_same) and self.results(settings.name).is_done

    def report(self, name: str, of: Checked[AnalysisRecord]) -> Checked[ReportRecord]:
        return results.check_report(self.folder(name), of)
