"""The public Python interface. Each function is the command of the same name.

Options are the command's flags, with underscores: `--min-coverage 0.4` is `min_coverage=0.4`,
and a flag that may be repeated takes a list. Bad input raises `VoxfcError`; work that failed in
part raises `WorkFailed` after the rest has finished.
"""

from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voxfc_cli import settings as _settings
from voxfc_cli.errors import VoxfcError, WorkFailed, suggestion
from voxfc_cli.messages import warn as _warn
from voxfc_cli.stages.outcome import Outcome

if TYPE_CHECKING:
    import pandas as pd

    from voxfc_cli.store.results import ResultsFolder

__all__ = [
    "Outcome",
    "VoxfcError",
    "WorkFailed",
    "estimate_cov",
    "extract",
    "regress",
    "report",
    "run",
    "simulate",
    "status",
]

_Place = str | PathLike[str]


def _split(options: dict[str, Any], *kinds: type[_settings.Settings]) -> list[Any]:
    """Hand each option to the settings that declare it."""
    known = [name for kind in kinds for name in kind.model_fields]
    for name in set(options) - set(known):
        raise VoxfcError(f"There is no option '{name}'. {suggestion(name, known)}")
    return [
        _settings.validated(kind, {k: v for k, v in options.items() if k in kind.model_fields})
        for kind in kinds
    ]


def _coefficients(results: "ResultsFolder") -> "pd.DataFrame":
    for text in (results.record() or {})["warnings"]:
        _warn(text)
    return results.read("coefficients")


def extract(manifest: _Place, *, atlas: _Place, out: _Place, **options: Any) -> Outcome:
    """Parcellate the scans of a manifest into the run folder `out`."""
    from voxfc_cli.stages.extract import extract as stage

    kinds = _settings.ExtractSettings, _settings.ExtractShare
    return stage(Path(manifest), Path(out), *_split(options | {"atlas": fspath(atlas)}, *kinds))


def estimate_cov(run: _Place, **options: Any) -> Outcome:
    """Fit each region's covariance in each group, into `run/covariance.parquet`."""
    from voxfc_cli.stages.estimate_cov import estimate_cov as stage

    return stage(
        Path(run), *_split(options, _settings.CovarianceSettings, _settings.CovarianceShare)
    )


def regress(run: _Place, *, formula: str, **options: Any) -> "pd.DataFrame":
    """Estimate the effects of the formula's terms, and return the table of coefficients."""
    from voxfc_cli.stages.regress import regress as stage

    kinds = _settings.RegressSettings, _settings.Execution
    return _coefficients(stage(Path(run), *_split(options | {"formula": formula}, *kinds)))


def report(run: _Place, *, name: str = "default") -> Path:
    """Write an analysis's page, and return its path."""
    from voxfc_cli.stages.report import report as stage

    return stage(Path(run), name)


def run(config: _Place, **options: Any) -> "pd.DataFrame":
    """Run every stage of a config, and return the coefficients. Options: `jobs`, `overwrite`."""
    from voxfc_cli.inputs.config import read_config
    from voxfc_cli.stages.pipeline import run_stages

    results = run_stages(read_config(Path(config)), (), None, *_split(options, _settings.Execution))
    assert results is not None
    return _coefficients(results)


def simulate(out: _Place, **options: Any) -> Path:
    """Write a simulated cohort, and return the path of its config."""
    from voxfc_cli.stages.simulate import simulate as stage

    return stage(Path(out), *_split(options, _settings.CohortSettings, _settings.Execution))


def status(run: _Place, *, verify: bool = False) -> dict[str, Any]:
    """The state of each stage, as `voxfc status --json` prints it."""
    from voxfc_cli.stages.status import status as stage

    return stage(Path(run), verify)
