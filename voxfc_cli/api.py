"""The public Python interface. Each function is the command of the same name.

Options are the command's flags, with underscores: `--min-coverage 0.4` is `min_coverage=0.4`,
and a flag that may be repeated takes a list. `voxfc COMMAND --help` describes each. Bad input
raises `VoxfcError`; work that failed in part raises `WorkFailed` after the rest has finished.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar

from voxfc_cli import settings as _settings
from voxfc_cli.errors import VoxfcError, WorkFailed, suggestion
from voxfc_cli.messages import warn as _warn
from voxfc_cli.stages import Outcome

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
_Texts = str | int | Sequence[str | int]
_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")


def _suggesting(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """A misspelt option is bad input like any other, and gets a suggestion."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*places: _Given.args, **options: _Given.kwargs) -> _Result:
        for name in options.keys() - known.keys():
            raise VoxfcError(f"There is no option '{name}'. {suggestion(name, known)}")
        return function(*places, **options)

    return call


def _take(kind: type[_settings.AnySettings], given: Mapping[str, object]) -> _settings.AnySettings:
    """Those of a function's arguments that these settings declare."""
    return _settings.validated(kind, {name: given[name] for name in kind.model_fields})


def _coefficients(results: "ResultsFolder") -> "pd.DataFrame":
    for text in results.finished_record().warnings:
        _warn(text)
    return results.read("coefficients")


@_suggesting
def extract(
    manifest: _Place,
    *,
    atlas: _Place,
    out: _Place,
    labels: _Place | None = None,
    surface: _Place | Sequence[_Place] = (),
    roi: _Texts = (),
    discard: int = 10,
    window: int | None = None,
    center: Literal["voxel", "roi"] = "voxel",
    min_coverage: float = 0.5,
    confounds: _Texts = (),
    detrend: bool = False,
    high_pass: float | None = None,
    low_pass: float | None = None,
    censor_fd: float | None = None,
    censor_outliers: bool = False,
    seed: int = 0,
    participant: _Texts = (),
    site: _Texts = (),
    shard: str | None = None,
    verify: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Parcellate the scans of a manifest into the run folder `out`."""
    given = locals() | {"atlas": fspath(atlas)}
    settings, share = _take(_settings.ExtractSettings, given), _take(_settings.ExtractShare, given)
    from voxfc_cli.stages.extract import extract as stage

    return stage(Path(manifest), Path(out), settings, share)


@_suggesting
def estimate_cov(
    run: _Place,
    *,
    group_by: str = "site",
    signal: Literal["fitted", "corrected", "shrunk"] = "fitted",
    leave_out: _Texts = (),
    site: _Texts = (),
    roi: _Texts = (),
    shard: str | None = None,
    verify: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Fit each region's covariance in each group, into `run/covariance.parquet`."""
    given = locals()
    settings = _take(_settings.CovarianceSettings, given)
    from voxfc_cli.stages.estimate_cov import estimate_cov as stage

    return stage(Path(run), settings, _take(_settings.CovarianceShare, given))


@_suggesting
def regress(
    run: _Place,
    *,
    formula: str,
    repeated: str | None = None,
    cluster: str | None = None,
    pair: _Texts = (),
    seed_roi: str | int | None = None,
    method: str | Sequence[str] = ("latent", "disattenuated", "voxel", "roi-mean"),
    min_distance: float = 6.0,
    primary: str = "auto",
    bootstrap: int = 1000,
    permutations: int = 5000,
    networks: _Place | None = None,
    nbs_threshold: float = 3.1,
    motion: str | None = None,
    max_mean_fd: float | None = None,
    plug_in: bool = False,
    covariates: _Place | None = None,
    reference: _Texts = (),
    contrast: _Texts = (),
    save_y: _Texts = (),
    leave_out_fit: _Texts = (),
    name: str = "default",
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Estimate the effects of the formula's terms, and return the table of coefficients."""
    given = locals()
    if isinstance(networks, PathLike):
        given["networks"] = _settings.as_table(networks)
    settings, execution = _take(_settings.RegressSettings, given), _take(_settings.Execution, given)
    from voxfc_cli.stages.regress import regress as stage

    return _coefficients(stage(Path(run), settings, execution))


def report(run: _Place, *, name: str = "default") -> Path:
    """Write an analysis's page, and return its path."""
    from voxfc_cli.stages.report import report as stage

    return stage(Path(run), name)


@_suggesting
def run(config: _Place, *, jobs: int | None = None, overwrite: bool = False) -> "pd.DataFrame":
    """Run every stage of a config, and return the coefficients."""
    execution = _take(_settings.Execution, locals())
    from voxfc_cli.inputs.config import read_config
    from voxfc_cli.stages.run import run as stage

    results = stage(Path(config), read_config(Path(config)), (), None, execution)
    assert results is not None
    return _coefficients(results)


@_suggesting
def simulate(
    out: _Place,
    *,
    preset: Literal["model", "abide-like"] = "model",
    participants: int | None = None,
    sites: int | None = None,
    volumes: int | None = None,
    regions: int | None = None,
    atlas: str | None = None,
    labels: _Place | None = None,
    effect: float = 0.5,
    visits: int | None = None,
    drop_out: float | None = None,
    family_size: int | None = None,
    motion: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a simulated cohort, and return the path of its config."""
    given = locals()
    settings, execution = _take(_settings.CohortSettings, given), _take(_settings.Execution, given)
    from voxfc_cli.stages.simulate import simulate as stage

    return stage(Path(out), settings, execution)


def status(run: _Place, *, verify: bool = False) -> dict[str, Any]:
    """The state of each stage, as `voxfc status --json` prints it."""
    from voxfc_cli.stages.status import status as stage

    return stage(Path(run), verify).as_json()
