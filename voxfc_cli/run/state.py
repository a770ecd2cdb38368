"""The one place that commands ask whether anything in a run is up to date."""

import math
import shlex
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path

from voxfc_cli.checks.quality import minutes_of
from voxfc_cli.design.covariates import Covariates, displacement_in_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.subsets import subset
from voxfc_cli.errors import VoxfcError, WorkFailed, command, counted, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.atlases.schaefer import schaefer_file
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.sources import fails_own_checksum, has_changed
from voxfc_cli.messages import progress
from voxfc_cli.run import older_releases, provenance, scans
from voxfc_cli.run.artifacts import Checked, Damaged, intact_json, judge, not_done
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fits import FitHeader, Fits, why_fit_is_stale
from voxfc_cli.run.folder import TablesHeader
from voxfc_cli.run.groups import FitKey, Grouping, group_scans
from voxfc_cli.run.results import AnalysisRecord, Provenance, ReportRecord, ResultsFolder
from voxfc_cli.run.scans import ParcelsHeader, ScanHeader
from voxfc_cli.run.selection import Selection, choose_edges, kept_keys, needing_fits
from voxfc_cli.run.summaries import read_mean_fc, whole_summary_file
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
        """Return a run's state under the settings that `estimate-cov` recorded, or the defaults."""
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
        """The atlas's files. Schaefer's own are looked for only with `verify`, as that is slow."""
        sources = self.cohort.record.sources.items()
        if not self.verify or self.cohort.record.merged:
            return self.cohort.atlas_files
        return self.cohort.atlas_files | {
            k: schaefer_file(s.file) for k, s in sources if not s.path
        }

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
            return reason or older_releases.outdated_scan(self.cohort, scan, header, self.verify)

        return judge(path, ScanHeader, why_stale, self.verify, "not extracted yet")

    def voxels(self, scan: Scan) -> Checked[ScanHeader]:
        """Judge a scan's file of voxel series, or its summary in a run that keeps no voxels."""
        if scan.name not in self._voxels:
            path = self.run.scan_file(scan.name)
            if not self.cohort.keeps_voxels:
                path = whole_summary_file(self.run, scan.name, self.cohort.has_series)
            found = self._judge_scan(path, scan)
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

    def note_extraction(self, result: ScanHeader | scans.Failure) -> None:
        """Take in that a scan has just been extracted, or has failed."""
        if isinstance(result, ScanHeader):
            self._voxels[result.scan] = Checked("done", found=result)
        else:
            self._voxels[result.scan] = Checked("failed", result.reason)
        self._scans.pop(result.scan, None)

    def require_voxels(self, grouping: Grouping) -> None:
        """Raise `VoxfcError` unless these scans' voxel series are there, as Step 1 needs."""
        self._require_done({scan.name: self.voxels(scan) for scan in grouping.scans})

    def parcels(self, grid: Space) -> Checked[ParcelsHeader]:
        """Judge the stored atlas on a grid, and a surface's mesh. Every page of them is read."""

        def why_stale(header: ParcelsHeader) -> str:
            is_same = header.fingerprint == self.cohort.scan_fingerprint and header.grid == grid
            return "" if is_same else "it is of another atlas or grid"

        if grid not in self._parcels:
            key = self.cohort.parcels_key(grid)
            mesh = [self.run.mesh_file(key)] if isinstance(grid, Surface) else []
            for path in [*mesh, self.run.parcels_file(key)]:
                self._parcels[grid] = judge(path, ParcelsHeader, why_stale, True, f"{path} is gone")
                if not self._parcels[grid].is_done:
                    break
        return self._parcels[grid]

    def is_extracted(self, scan: Scan) -> bool:
        """Return whether a scan's voxels, and the atlas on its grid, are up to date."""
        found = self.voxels(scan)
        return found.is_done and self.parcels(found.record.grid).is_done

    @cached_property
    def groups(self) -> dict[str, list[Scan]]:
        """The scans that share each covariance, by the group's name."""
        return group_scans(self.cohort.manifest, self.covariance)

    @property
    def ready_groups(self) -> list[str]:
        """The groups whose scans can all be analysed."""
        return [k for k, own in self.groups.items() if all(self.scan(s).is_done for s in own)]

    def grouping(self, groups: Collection[str] | None = None) -> Grouping:
        """Return these groups, or all. Raise unless the atlas and their scans are up to date."""
        if self.changed_atlas:
            raise VoxfcError(
                f"{some(self.changed_atlas.values())} changed after extraction. "
                f"Run `{self.cohort.extract_command}`."
            )
        return self.extracted(self.groups if groups is None else groups)

    def extracted(self, groups: Collection[str]) -> Grouping:
        """Return these groups as `grouping` does, but even if the atlas was edited since."""
        if (key := tuple(groups)) in self._groupings:
            return self._groupings[key]
        chosen = {group: self.groups[group] for group in groups}
        members = [scan for own in chosen.values() for scan in own]
        checked = {scan.name: self.scan(scan) for scan in progress(members, len(members), "scans")}
        self._require_done(checked)
        extract = self.cohort.settings
        denoised = [done for found in checked.values() if (done := found.record.denoising)]
        self._groupings[key] = Grouping(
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
            keeps_voxels=self.cohort.keeps_voxels,
        )
        return self._groupings[key]

    def _require_done(self, checked: dict[str, Checked[ScanHeader]]) -> None:
        """Raise `VoxfcError` with a list of any of these scans that are not up to date."""
        if not (waiting := not_done(checked)):
            return
        lines = [f"  {name} is {found.state}: {found.reason}" for name, found in waiting.items()]
        failed = [name for name, found in waiting.items() if found.state == "failed"]
        leave = [word for name in failed or list(waiting)[:1] for word in ("--leave-out", name)]
        without = command("estimate-cov", self.run.path, *self.covariance.flags(), *leave)
        remedy = f"name it, as in `{without}`, or give regress that --leave-out."
        if not self.cohort.keeps_voxels:
            remedy = f"add `{shlex.join(leave)}` to this command."
        raise VoxfcError(
            f"{self.run.path} lacks {counted(len(waiting), 'scan')}:\n"
            + "\n".join(lines[:10])
            + f"\nRun `{self.cohort.extract_command}`. To go on without a scan, {remedy}"
        )

    def left_out(self) -> dict[Scan, str]:
        """Return the scans named in --leave-out, each with why `extract` failed on it, or ""."""
        named = {s: self.scan(s) for s in self.cohort.manifest.named(self.covariance.leave_out)}
        return {s: found.reason if found.state == "failed" else "" for s, found in named.items()}

    def not_checked(self) -> list[str]:
        """Return warnings of the files that are out of reach, and so were taken on trust.

        Only the scans that have been judged so far are counted.
        """
        cohort = self.cohort
        done = [s for s in cohort.manifest.scans if s.name in self._voxels and self.scan(s).is_done]
        absent = [paths[0] for scan in done if (paths := scans.out_of_reach(cohort, scan))]
        atlas = [path for path in self._atlas_files.values() if not path.exists()]
        texts = [f"{note} Later edits to the manifest are not seen." for note in cohort.notes]
        if absent and not cohort.record.merged:  # which never had its scans
            texts.append(
                f"The files of {counted(len(absent), 'scan')} are not there ({some(absent, 1)}), "
                "so what was extracted from them is used without being checked against them."
            )
        return texts + [f"{path} is not there, so it was not checked for edits." for path in atlas]

    # Step 1

    @property
    def fit_command(self) -> str:
        """The `estimate-cov` command that makes this run's fits."""
        return command("estimate-cov", self.run.path, *self.covariance.flags())

    def fit(self, key: FitKey) -> Checked[FitHeader]:
        """Judge the fit of one region in one group."""

        def why_stale(header: FitHeader) -> str:
            return why_fit_is_stale(header, key) or older_releases.outdated_fit(header)

        path = self.run.fit_file(key.group, key.roi)
        found = judge(path, FitHeader, why_stale, self.verify, "not fitted yet")
        if found.is_done and found.record.fit.status == "not_converged":
            return Checked("failed", "the fit did not converge", found.record)
        return found

    def finished_fits(self, keys: Iterable[FitKey]) -> Fits:
        """Return those of these fits that are up to date, converged or not."""
        checked = {key: self.fit(key) for key in keys}
        return {k: fit.record for k, fit in checked.items() if fit.state in ("done", "failed")}

    @property
    def n_fits(self) -> int:
        """The number of fits that the run should have."""
        return len(self.groups) * len(self.cohort.names)

    def tables_header(self, grouping: Grouping, fits: Fits) -> TablesHeader:
        """Return the header that Step 1's tables have when they list these fits."""
        groups = dict.fromkeys(key.group for key in fits)
        headers = (grouping.headers[s.name] for group in groups for s in grouping.groups[group])
        made_from = fingerprint(
            [(key.name, key.fingerprint, grouping.names[key.roi]) for key in fits],
            [(header.scan, header.fingerprint, header.valid) for header in headers],
        )
        complete = len(fits) == self.n_fits
        return TablesHeader(settings=self.covariance, fingerprint=made_from, complete=complete)

    def tables(self, expected: TablesHeader) -> dict[Path, Checked[TablesHeader]]:
        """Judge Step 1's tables against a header. They are small, so every page is read."""

        def why_stale(header: TablesHeader) -> str:
            is_same = header.as_json() == expected.as_json()
            return "" if is_same else "it lists other fits than the run has"

        return {p: judge(p, TablesHeader, why_stale, True) for p in self.run.step_one_tables}

    # Step 2

    def _displacement(self, scan: Scan) -> float | None:
        """Return a scan's mean displacement in mm.

        What `extract` recorded comes first, so that the run can be used away from its tables.
        """
        found = self.scan(scan) if scan.confounds else None
        if found and found.is_done and older_releases.knows_motion(found.record):
            return found.record.mean_fd
        return displacement_in_table(scan)

    def _minutes(self, scan: Scan) -> float | None:
        """Return how long a scan's kept volumes last. One still to be extracted has no limit."""
        found = self.scan(scan)
        return minutes_of(len(found.record.volumes), found.record.tr) if found.is_done else math.inf

    def without_unreadable(self, leave_out: Collection[str]) -> "RunState":
        """Return the state without those scans in a command's --leave-out that cannot be read.

        The others that it names stay in their groups, so that the Step 1 fits stay up to date.
        """
        manifest = self.cohort.manifest
        if not leave_out:
            return self
        gone, named = manifest.named(self.covariance.leave_out), manifest.named(leave_out)
        unusable = [s.name for s in named if s not in gone and not self.scan(s).is_done]
        if not unusable:
            return self
        changes = {"leave_out": (*self.covariance.leave_out, *unusable)}
        state = type(self)(self.cohort, self.covariance.model_copy(update=changes), self.verify)
        state._voxels, state._scans, state._parcels = self._voxels, self._scans, self._parcels
        return state

    def covariates(self, settings: RegressSettings) -> Covariates:
        """Read the covariates of an analysis, from the manifest and any --covariates."""
        found = Covariates.read(
            self.cohort.manifest,
            settings.covariates,
            self.covariance.leave_out,
            settings.repeated,
            settings.leave_out,
        )
        mean_fc = cache(lambda scan: read_mean_fc(self.grouping(), scan.name))
        displacement = cache(self._displacement)
        found = replace(found, displacement=displacement, mean_fc=mean_fc, minutes=self._minutes)
        return subset(found, settings.where)

    def _edges(self, settings: RegressSettings, is_stored: bool) -> Edges:
        """Return an analysis's pairs. Stored results keep theirs if what chose them is away."""
        sources = [*settings.pairs_tables, settings.replicate]
        if settings.pairs:
            sources.append(settings.networks_table)
        if is_stored and not all(path.exists() for path in sources if path):
            return Edges(self.folder(settings.name).pairs(), self.cohort.names)
        networks = partial(provenance.networks_of, self.cohort, settings)
        return choose_edges(settings, self.cohort.names, lambda: networks().of_region)

    def select(self, settings: RegressSettings, is_stored: bool = False) -> Selection:
        """Return an analysis's pairs, methods and fits. Raise unless all scans are up to date.

        `is_stored` says that the settings are those of stored results, whose tables may be away.
        """
        edges, grouping = self._edges(settings, is_stored), self.grouping()
        fit_keys, methods = grouping.fit_keys(edges.labels), settings.methods
        kept = kept_keys(fit_keys, settings.leave_out_fit)
        checked = {key: self.fit(key) for key in kept} if needing_fits(methods) else {}
        named = set(self.cohort.manifest.named(settings.leave_out))
        is_away = is_stored and settings.covariates and not settings.covariates.exists()
        if settings.where and not is_away:
            named |= set(self.covariates(settings).set_aside)
        set_aside = [scan for scan in grouping.scans if scan in named]
        return Selection(
            grouping, methods, edges, fit_keys, kept, checked, self.fit_command, set_aside
        )

    def made_from(self, settings: RegressSettings) -> Provenance | str:
        """Return what an analysis would be made from now, or why it cannot be made."""
        from voxfc_cli.design.matrix import build_design

        try:
            state = self.without_unreadable(settings.leave_out)
            selection, covariates = state.select(settings), state.covariates(settings)
            design = build_design(settings, covariates, list(selection.grouping.participants))
            given = self.cohort, state.covariance, selection, settings, covariates, design
            return provenance.provenance(*given)
        except VoxfcError as error:
            return f"it cannot be made from the run as it is now. {error}".rstrip(".")

    def folder(self, name: str) -> ResultsFolder:
        """Return the folder of the analysis that has this --name."""
        return ResultsFolder(self.run.results_folder(name))

    def results(self, name: str) -> Checked[AnalysisRecord]:
        """Judge an analysis's results, by the settings that they were made with."""
        folder = self.folder(name)
        found = judge(
            folder.record_file("analysis"),
            AnalysisRecord,
            lambda record: self._why_stale(name, record),
            if_missing="regress has not finished",
        )
        found = folder.with_files(found, "analysis")
        if found.is_done:
            settings = provenance.asked_settings(found.record, self.run, name)
            manifest, select = self.cohort.manifest, partial(self.select, settings)
            covariates = partial(self.covariates, settings)
            reason = older_releases.outdated_results(
                manifest, select, covariates, settings, found.record
            )
            if reason:
                return replace(found, state="stale", reason=reason, is_only_outdated=True)
        return found

    def _why_stale(self, name: str, record: AnalysisRecord) -> str:
        """Say how results differ from what the run would give now, or return nothing."""
        settings = provenance.asked_settings(record, self.run, name)
        try:
            state = self.without_unreadable(settings.leave_out)
            if self.changed_atlas or len(state.ready_groups) < len(state.groups):
                return "extract is not up to date"
            if self.may_outdate_copy(name, record):
                return (
                    "they were made from another manifest than the run's own copy, which may be "
                    f"the older one; put {self.cohort.manifest.table.path} back first"
                )
            selection = state.select(settings, is_stored=True)
            given = self.cohort, state.covariance, selection, settings
            reason = older_releases.why_other_inputs(*given, record) or provenance.why_other_values(
                *given, lambda: state.covariates(settings), record
            )
        except VoxfcError as error:
            return f"they cannot be made from the run as it is now. {error}".rstrip(".")
        if reason:
            return provenance.why_other_settings(self.cohort, state.covariance, record) or reason
        return provenance.why_other_fits(selection, record)

    def may_outdate_copy(self, name: str, record: AnalysisRecord) -> bool:
        """Return whether results came from a newer manifest than the run's own copy."""
        settings = provenance.asked_settings(record, self.run, name)
        return older_releases.may_outdate_copy(
            self.cohort, record, lambda then: RunState(self.cohort, then).select(settings)
        )

    def has_current_results(self, settings: RegressSettings) -> bool:
        """Return whether the results of these very settings are there and up to date."""
        record = self.folder(settings.name).record()
        if record is None or not older_releases.needs_no_rerun(record):
            return False
        wanted = provenance.stored_settings(settings, self.run)
        stored = older_releases.as_asked(record, wanted)
        return stored.flags() == wanted.flags() and self.results(settings.name).is_done

    def report(self, name: str, results: Checked[AnalysisRecord]) -> Checked[ReportRecord]:
        """Judge an analysis's report, given the state of its results."""

        def why_stale(record: ReportRecord) -> str:
            if not results.is_done:
                return f"its results are {results.state}"
            if record.settings["name"] != folder.path.name:
                return "its results were renamed"
            return "" if record.fingerprint == results.record.fingerprint else "the results changed"

        folder = self.folder(name)
        found = judge(folder.record_file("report"), ReportRecord, why_stale)
        return folder.with_files(found, "report")


class Snapshot(RunState):
    """The state for commands that make no fits, and so need to judge each only once."""

    @cached_property
    def _fits(self) -> dict[FitKey, Checked[FitHeader]]:
        return {}

    def fit(self, key: FitKey) -> Checked[FitHeader]:
        """Judge a fit the first time that it is asked about, and keep the answer."""
        if key not in self._fits:
            self._fits[key] = super().fit(key)
        return self._fits[key]


@contextmanager
def discarding_damage(state: RunState, again: str) -> Iterator[None]:
    """Delete a scan, fit or cache that is found damaged, so that its stage sees it missing.

    This is for damage that shows only once work is under way. It is raised as `WorkFailed`, with
    the command that mends it. `again` is the command that is running.
    """
    extract = f"Run `{state.cohort.extract_command}`, then this command again."
    makers = {
        "scans": extract,
        "summaries": extract,
        "parcels": extract,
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
