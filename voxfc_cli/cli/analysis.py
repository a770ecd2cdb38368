"""The commands that take scans to results."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from voxfc_cli.settings import (
    CovarianceSettings,
    CovarianceShare,
    Execution,
    ExtractSettings,
    ExtractShare,
    RegressSettings,
)

Run = Annotated[Path, Argument(metavar="RUN", help="The run folder that extract made.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG.toml", help="The settings of every stage.")]


def run(
    config: ConfigFile,
    execution: Execution,
    stage: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Run only extract, estimate-cov, regress or report. May be repeated.",
        ),
    ] = None,
    shard: Annotated[str | None, Option(help="Do part I of N of that one stage.")] = None,
) -> None:
    """Run every stage from one config file."""
    from voxfc_cli.inputs.config import read_config
    from voxfc_cli.stages.run import run as run_stages

    settings = read_config(config)
    if results := run_stages(config, settings, stage or (), shard, execution):
        from voxfc_cli.cli.display import show_results

        show_results(results, settings.truth)


def extract(
    manifest: Annotated[Path, Argument(metavar="MANIFEST", help="A table with one row per scan.")],
    out: Annotated[Path, Option(metavar="RUN", help="The run folder to write to.")],
    settings: ExtractSettings,
    share: ExtractShare,
) -> None:
    """Parcellate scans into standardised voxel series."""
    from voxfc_cli.stages.extract import extract as stage

    stage(manifest, out, settings, share)


def estimate_cov(run: Run, settings: CovarianceSettings, share: CovarianceShare) -> None:
    """Fit each region's covariance in each group (Step 1)."""
    from voxfc_cli.stages.estimate_cov import estimate_cov as stage

    stage(run, settings, share)


def regress(run: Run, settings: RegressSettings, execution: Execution) -> None:
    """Estimate covariate effects on connectivity (Step 2)."""
    from voxfc_cli.cli.display import show_results
    from voxfc_cli.stages.regress import regress as stage

    show_results(stage(run, settings, execution))


def report(run: Run, name: Annotated[str, Option(help="Which results.")] = "default") -> None:
    """Write the results as one HTML page, with figures."""
    from voxfc_cli.stages.report import report as stage

    print(stage(run, name))
