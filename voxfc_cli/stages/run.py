"""`run`: the stages of one config, in order."""

from collections.abc import Collection
from pathlib import Path

from voxfc_cli.cluster.shards import parse_shard
from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.inputs.config import Config
from voxfc_cli.inputs.manifest import read_manifest
from voxfc_cli.messages import each_warning_once, say, warn
from voxfc_cli.run.cohort import Cohort, plan_cohort
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.groups import CannotFit
from voxfc_cli.run.recording import (
    record_covariance,
    record_manifest,
    record_or_refuse_step_one,
    refuse_other_extract,
    refuse_other_regress,
)
from voxfc_cli.run.results import ResultsFolder
from voxfc_cli.run.selection import possible_in
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import CovarianceShare, Execution, ExtractShare
from voxfc_cli.stages import preflight
from voxfc_cli.stages.extract import extract_planned

STAGES = ("extract", "estimate-cov", "regress", "report")


@each_warning_once()
def run(
    path: Path, config: Config, stages: Collection[str], shard: str | None, execution: Execution
) -> ResultsFolder | None:
    """Run some or all of a config's stages, and return the results if all of `regress` was done.

    Args:
        path: The config file, which messages name.
        config: Its settings.
        stages: The stages to run, or none for all.
        shard: 'I/N', to do only that part of the one stage, which is not `report`.
        execution: The number of jobs, and whether other work may be replaced.
    """
    if unknown := [stage for stage in stages if stage not in STAGES]:
        raise VoxfcError(f"There is no stage '{unknown[0]}'. {suggestion(unknown[0], STAGES)}")
    if shard is not None and list(stages) not in (["extract"], ["estimate-cov"], ["regress"]):
        raise VoxfcError("--shard divides one stage. Add --stage extract, estimate-cov or regress.")
    stages, results, folder = stages or STAGES, None, RunFolder(config.out)
    execution = execution.model_copy(update={"jobs": execution.jobs or config.jobs})
    share = execution.model_dump() | {"shard": shard}

    if "extract" in stages:
        cohort = _extract(config, stages, ExtractShare(**share))
    else:
        cohort = _skip_extract(path, config, stages)
    is_wanted = preflight.wants_step_one(cohort, config.regress.method)
    if "estimate-cov" in stages:
        _estimate_cov(config, is_wanted, CovarianceShare(**share))
    elif "regress" in stages or "report" in stages:
        record_or_refuse_step_one(path, folder, config.estimate_cov, is_wanted, execution.overwrite)
    if "regress" in stages:
        from voxfc_cli.stages.regress import regress, regress_shard

        if shard is None:
            results = regress(config.out, config.regress, execution)
        else:
            regress_shard(config.out, config.regress, shard, execution)
    elif "report" in stages:
        refuse_other_regress(path, folder, possible_in(cohort, config.regress))
    if "report" in stages:
        from voxfc_cli.stages.report import report

        report(config.out, config.regress.name, execution.overwrite, execution.jobs)
    return results


def _extract(config: Config, stages: Collection[str], share: ExtractShare) -> Cohort:
    """Run `extract`, after a preflight so that a slip in later settings need not wait for it.

    Of several shards, only the first does the preflight.
    """
    cohort, atlas = plan_cohort(read_manifest(config.manifest), config.out, config.extract)
    try:
        if parse_shard(share.shard)[0] == 1:
            preflight.check_regress(config, cohort)
            preflight.check_step_one(config, cohort, atlas)
    except VoxfcError as error:
        if "regress" in stages:
            raise
        warn(f"A later stage will stop. {error}")
    extract_planned(RunState(cohort, config.estimate_cov), atlas, share)
    return cohort


def _skip_extract(path: Path, config: Config, stages: Collection[str]) -> Cohort:
    """Take up the config's manifest, and refuse any other change to what `extract` did."""
    state = RunState(Cohort.open(config.out, config.manifest), config.estimate_cov)
    refuse_other_extract(path, state.cohort, config.extract)
    if "regress" in stages:
        preflight.check_regress(config, state.cohort)
    if state.cohort.earlier_manifest:
        state.grouping()
        record_manifest(state)
    return state.cohort


def _estimate_cov(config: Config, is_wanted: bool, share: CovarianceShare) -> None:
    """Fit the regions of the config's pairs if it wants Step 1, and record the settings anyway."""
    from voxfc_cli.run.fitting import FitsFailed
    from voxfc_cli.stages.estimate_cov import estimate_cov

    settings = config.regress
    if not is_wanted:
        say("estimate-cov: skipped, since no method of the config needs it.")
    else:
        names = Cohort.open(config.out).names
        if len(labels := preflight.step_one_regions(settings, names)) < len(names):
            say(f"estimate-cov: only the {len(labels):,} regions of the config's pairs are fitted.")
            share = share.model_copy(update={"roi": tuple(map(str, labels))})
        try:
            estimate_cov(config.out, config.estimate_cov, share)
            return
        except (FitsFailed, CannotFit) as error:
            if isinstance(error, FitsFailed) and set(error.names) <= set(settings.leave_out_fit):
                return
            preflight.go_on_without_fits(error, settings.method)
    # regress takes its groups, and those to leave out, from this record.
    record_covariance(RunFolder(config.out), config.estimate_cov, share.overwrite)
