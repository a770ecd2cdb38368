"""`run`: the stages of one config, in order."""

from collections.abc import Collection

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.config import Config
from voxfc_cli.inputs.manifest import Scan, read_manifest
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import CovarianceShare, Execution, ExtractShare
from voxfc_cli.stages.cohort import Cohort, named_scans
from voxfc_cli.store.results import ResultsFolder

STAGES = ("extract", "estimate-cov", "regress", "report")


def scans_to_extract(config: Config) -> list[Scan]:
    """A scan that the config leaves out is not tried again, so it cannot stop the run."""
    manifest = read_manifest(config.manifest)
    left_out = named_scans(manifest, config.estimate_cov.leave_out)
    return [scan for scan in manifest.scans if scan not in left_out]


def wants_step_one(methods: Collection[str]) -> bool:
    """A config of `roi-mean` alone has always come with Step 1's tables, and still does."""
    from voxfc_cli.model.methods import drawing_on

    return bool(drawing_on("fits", methods)) or set(methods) == {"roi-mean"}


def _step_one(config: Config, share: CovarianceShare) -> None:
    """Fits that fail or cannot be made do not stop the methods that need none."""
    from voxfc_cli.model.methods import drawing_on
    from voxfc_cli.stages.estimate_cov import FitsFailed, estimate_cov, record_settings
    from voxfc_cli.stages.grouping import CannotFit

    settings = config.regress
    if not wants_step_one(settings.method):
        say("estimate-cov: skipped, since no method of the config needs it.")
    else:
        try:
            estimate_cov(config.out, config.estimate_cov, share)
            return
        except (FitsFailed, CannotFit) as error:
            if isinstance(error, FitsFailed) and set(error.names) <= set(settings.leave_out_fit):
                return
            if not (others := drawing_on("scans", settings.method)):
                raise
            warn(f"{error} Meanwhile {some(others)} can go on.")
    # regress takes its groups, and those to leave out, from this record.
    record_settings(Cohort.open(config.out).run, config.estimate_cov, share.overwrite)


def run_stages(
    config: Config, stages: Collection[str], shard: str | None, execution: Execution
) -> ResultsFolder | None:
    """Run these stages, or all. Returns the results' folder if `regress` was among them."""
    for stage in set(stages) - set(STAGES):
        raise VoxfcError(f"There is no stage '{stage}'. {suggestion(stage, STAGES)}")
    if shard is not None and (len(stages) != 1 or not set(stages) <= set(STAGES[:2])):
        raise VoxfcError("--shard divides one stage. Add --stage extract or --stage estimate-cov.")
    stages, results = stages or STAGES, None
    execution = execution.model_copy(update={"jobs": execution.jobs or config.jobs})
    how = execution.model_dump() | {"shard": shard}
    if "regress" in stages:  # a slip in the formula should not wait for the long stages
        from voxfc_cli.inputs.covariates import Covariates
        from voxfc_cli.inputs.design import build_design

        manifest = read_manifest(config.manifest)
        left_out = named_scans(manifest, config.estimate_cov.leave_out)
        covariates = Covariates.read(manifest, config.regress.covariates, left_out)
        build_design(config.regress, covariates, list(covariates.sites))
    if "extract" in stages:
        from voxfc_cli.stages.extract import extract

        names = tuple(scan.name for scan in scans_to_extract(config))
        extract(config.manifest, config.out, config.extract, ExtractShare(participant=names, **how))
    if "estimate-cov" in stages:
        _step_one(config, CovarianceShare(**how))
    if "regress" in stages:
        from voxfc_cli.stages.regress import regress

        results = regress(config.out, config.regress, execution)
    if "report" in stages:
        from voxfc_cli.stages.report import report

        report(config.out, config.regress.name)
    return results
