"""The public Python interface.

`connectivity` and `effects` work on images, arrays and data frames, with no files. Every other
function is the command of the same name. Its options are the command's flags, with underscores:
`--min-coverage 0.4` is `min_coverage=0.4`, and a flag that may be repeated takes a list.
`voxfc COMMAND --help` describes each. A data frame may stand for any table.

Bad input raises `VoxfcError`. Work that failed in part raises `WorkFailed` after the rest has
finished.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeAlias, TypeVar

from voxfc_cli import settings as _settings
from voxfc_cli.errors import VoxfcError, WorkFailed, suggestion
from voxfc_cli.messages import warn as _warn
from voxfc_cli.stages import Outcome

if TYPE_CHECKING:
    import pandas as pd
    from nibabel import Nifti1Pair
    from numpy.typing import ArrayLike

    from voxfc_cli.connectivity.summary import ScanSummary
    from voxfc_cli.run.results import ResultsFolder

    _Tables: TypeAlias = (
        str | PathLike[str] | pd.DataFrame | Sequence[str | PathLike[str] | pd.DataFrame]
    )

__all__ = [
    "Outcome",
    "VoxfcError",
    "WorkFailed",
    "connectivity",
    "connectomes",
    "effects",
    "estimate_cov",
    "extract",
    "merge",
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


def _checking(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """Make a misspelt or missing argument bad input like any other, with a suggestion."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*places: _Given.args, **options: _Given.kwargs) -> _Result:
        for name in options.keys() - signature.parameters.keys():
            hint = suggestion(name, signature.parameters)
            raise VoxfcError(f"There is no option '{name}'. {hint}")
        try:
            signature.bind(*places, **options)
        except TypeError as error:
            name = function.__name__
            raise VoxfcError(f"api.{name}: {error}. See help(api.{name}).") from None
        return function(*places, **options)

    return call


def _path(given: object, name: str) -> Path:
    if not isinstance(given, str | PathLike):
        raise VoxfcError(f"{name} is a {type(given).__name__}. Give a path.")
    return Path(given)


def _as_file(table: Any, name: str, folder: Path) -> Any:
    """Return a table's path. A data frame is first written into the folder."""
    if table is None or isinstance(table, str | PathLike):
        return table
    from voxfc_cli.inputs.frames import save_frame

    return save_frame(table, name, folder)


def _as_files(given: Any, name: str, folder: Path) -> list[Any]:
    """Return the paths of no table, one or several, as `_as_file` gives them."""
    items = given if isinstance(given, list | tuple) else [given]
    if name == "labels" and len(items) > 1:  # each belongs to the atlas at its place
        items = ["none" if item is None else item for item in items]
    return [_as_file(item, name, folder) for item in items if item is not None]


def _networks(given: Any, folder: Path) -> str | None:
    """Return `networks` as the command takes it, where text may also name a column."""
    given = _as_file(given, "networks", folder)
    return _settings.as_table(given) if isinstance(given, PathLike) else given


def _pairs(given: Any, folder: Path) -> list[str]:
    """Return `pairs` as the command takes it, where text may also name two networks."""
    items = _as_files(given, "pairs", folder)
    return [_settings.as_pairs_table(k) if isinstance(k, PathLike) else k for k in items]


def _take(kind: type[_settings.AnySettings], given: Mapping[str, object]) -> _settings.AnySettings:
    """Those of a function's arguments that these settings declare."""
    return _settings.validated(kind, {name: given[name] for name in kind.model_fields})


def _coefficients(results: "ResultsFolder") -> "pd.DataFrame":
    for text in results.finished_record().warnings:
        _warn(text)
    return results.read("coefficients")


@_checking
def connectivity(
    bold: "_Place | Nifti1Pair | ArrayLike",
    atlas: "_Place | Sequence[_Place] | Nifti1Pair | ArrayLike",
    *,
    coordinates: "ArrayLike | None" = None,
    mask: "_Place | Nifti1Pair | None" = None,
    labels: "_Tables | None" = None,
    radius: float = 6.0,
    surface: _Place | Sequence[_Place] = (),
    roi: _Texts = (),
    discard: int | None = None,
    min_coverage: float = 0.5,
    min_distance: float | Sequence[float] | None = None,
) -> "ScanSummary":
    """Reduce one scan to its connectivity, as `extract` does, for `effects` or your own use.

    Args:
        bold: The scan, as a path or a nibabel NIfTI image; or an array of volumes × voxels.
        atlas: One or several of what `extract` takes, or a nibabel NIfTI image. For an array, each
            voxel's label, with 0 for a voxel in no region.
        coordinates: For an array, voxels × 3 in mm. Without them there is only `roi-mean`.
        mask: For an image, a mask on its grid.
        labels: For an image, a table of each atlas's labels and names.
        radius: That of the spheres in mm, if an atlas is a table of coordinates.
        surface: For a surface scan, each hemisphere's midthickness mesh.
        roi: For an image, the regions to keep, by label or name. Default: all.
        discard: Volumes to drop at the start. Default: 10 of an image, as `extract` does, and
            none of an array.
        min_coverage: A region with a smaller share of valid voxels is left out, and is NaN.
        min_distance: The distances in mm that `effects` can then use. Default: 6, 9 and 12.

    Returns:
        An object with `labels` (regions), `series` (volumes × regions, each with a mean of 0) and
        `correlation` (regions × regions).
    """
    from voxfc_cli.stages import connectivity as stage

    wanted = _take(_settings.ConnectivitySettings, locals()).min_distance
    values = {"radius": radius, "surface": surface, "roi": roi, "min_coverage": min_coverage}
    if discard is not None:
        values["discard"] = discard
    if not stage.is_image(bold):
        settings = _settings.validated(_settings.ExtractSettings, {"discard": 0} | values)
        if mask is not None or labels is not None or settings.surface or settings.roi:
            raise VoxfcError(
                "mask, labels, surface and roi are for images. With arrays, give the voxels to "
                "leave out the label 0."
            )
        return stage.of_arrays(bold, atlas, coordinates, settings, wanted)
    if coordinates is not None:
        raise VoxfcError("coordinates are for arrays, and an image has its own. Leave them out.")
    with TemporaryDirectory() as folder:
        values["labels"] = _as_files(labels, "labels", Path(folder))
        values["atlas"] = stage.atlas_names(atlas)
        settings = _settings.validated(_settings.ExtractSettings, values)
        return stage.of_images(bold, atlas, mask, settings, wanted)


@_checking
def effects(
    scans: "Sequence[ScanSummary] | ArrayLike",
    covariates: "pd.DataFrame",
    *,
    formula: str,
    repeated: str | None = None,
    cluster: str | None = None,
    pair: _Texts = (),
    seed_roi: str | int | None = None,
    pairs: "_Place | pd.DataFrame | Sequence[_Place | pd.DataFrame]" = (),
    where: _Texts = (),
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    equivalence: float | None = None,
    replicate: _Place | None = None,
    method: str | Sequence[str] | None = None,
    min_distance: float | Literal["auto"] | None = None,
    primary: str = "auto",
    bootstrap: int = 1000,
    permutations: int = 5000,
    networks: "_Place | pd.DataFrame | None" = None,
    nbs_threshold: float = 3.1,
    motion: str | None = None,
    max_mean_fd: float | None = None,
    min_minutes: float | None = None,
    leave_out: _Texts = (),
    plug_in: bool = False,
    reference: _Texts = (),
    contrast: _Texts = (),
    seed: int = 0,
    jobs: int | None = None,
) -> "pd.DataFrame":
    """Estimate the effects of the formula's terms, as `regress` does, with no run folder.

    Args:
        scans: A list of what `connectivity` returns. For `roi-mean` it may be an array of people ×
            regions × regions of correlations, whose regions are numbered from 1.
        covariates: A row for each scan, in the same order. The columns `participant_id`, `site`
            and `tr` mean what they do in a manifest. Without ids, each scan is of another person.
        formula: The covariates, as in "diagnosis + age + sex".
        method: Any of `noise-matched`, `disattenuated` and `roi-mean`. Default: those that the
            scans allow.

    The other keywords are those of `regress`.

    Returns:
        The table of coefficients, with a row for each pair, method and term.
    """
    given = locals().copy()
    from voxfc_cli.stages import effects as stage

    checked = stage.checked_scans(scans)
    values = {name: given[name] for name in _settings.RegressSettings.model_fields if name in given}
    values["covariates"] = None  # which as a setting is a second table
    if method is None:
        values["method"] = stage.default_methods(checked)
    with TemporaryDirectory() as folder:
        values["networks"] = _networks(networks, Path(folder))
        values["pairs"] = _pairs(pairs, Path(folder))
        settings = _settings.validated(_settings.RegressSettings, values)
        execution = _settings.validated(_settings.Execution, {"jobs": jobs})
        return stage.effects(checked, covariates, settings, execution.jobs)


@_checking
def extract(
    manifest: "_Place | pd.DataFrame",
    *,
    atlas: "_Tables" = (),
    out: _Place,
    labels: "_Tables | None" = (),
    radius: float = 6.0,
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
    condition: _Texts = (),
    hrf_delay: float = 5.0,
    summaries_only: bool = False,
    seed: int = 0,
    participant: _Texts = (),
    site: _Texts = (),
    shard: str | None = None,
    verify: bool = False,
    jobs: int | None = None,
    overwrite: bool = False,
) -> Outcome:
    """Parcellate the scans of a manifest into the run folder `out`."""
    given = locals().copy()
    from voxfc_cli.run.folder import RunFolder

    tables = RunFolder(_path(out, "out")).tables_folder
    if hasattr(atlas, "affine"):
        raise VoxfcError(f"atlas is a {type(atlas).__name__}. Give a path.")
    given["atlas"] = list(map(str, _as_files(atlas, "atlas", tables)))
    given["labels"] = _as_files(labels, "labels", tables)
    settings, share = _take(_settings.ExtractSettings, given), _take(_settings.ExtractShare, given)
    from voxfc_cli.stages.extract import extract as stage

    return stage(Path(_as_file(manifest, "manifest", tables)), _path(out, "out"), settings, share)


@_checking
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

    return stage(_path(run, "run"), settings, _take(_settings.CovarianceShare, given))


@_checking
def regress(
    run: _Place,
    *,
    formula: str,
    repeated: str | None = None,
    cluster: str | None = None,
    pair: _Texts = (),
    seed_roi: str | int | None = None,
    pairs: "_Place | pd.DataFrame | Sequence[_Place | pd.DataFrame]" = (),
    where: _Texts = (),
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    equivalence: float | None = None,
    replicate: _Place | None = None,
    method: str | Sequence[str] = _settings.DEFAULT_METHODS,
    min_distance: float | Literal["auto"] | None = None,
    primary: str = "auto",
    bootstrap: int = 1000,
    permutations: int = 5000,
    networks: "_Place | pd.DataFrame | None" = None,
    nbs_threshold: float = 3.1,
    motion: str | None = None,
    max_mean_fd: float | None = None,
    min_minutes: float | None = None,
    leave_out: _Texts = (),
    plug_in: bool = False,
    covariates: "_Place | pd.DataFrame | None" = None,
    reference: _Texts = (),
    contrast: _Texts = (),
    save_y: _Texts = (),
    leave_out_fit: _Texts = (),
    name: str = "default",
    seed: int = 0,
    shard: str | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Estimate the effects of the formula's terms, and return the table of coefficients.

    With `shard` the table is empty. The call without it that gathers the shards returns it whole.
    """
    given = locals()
    from voxfc_cli.run.folder import RunFolder

    folder = RunFolder(_path(run, "run"))
    folder.record()  # so that no table is written where there is no run
    given["networks"] = _networks(networks, folder.tables_folder)
    given["pairs"] = _pairs(pairs, folder.tables_folder)
    given["covariates"] = _as_file(covariates, "covariates", folder.tables_folder)
    settings, share = _take(_settings.RegressSettings, given), _take(_settings.RegressShare, given)
    import pandas as pd

    from voxfc_cli.design.matrix import refuse_numbered_categories
    from voxfc_cli.stages import regress as stage

    refuse_numbered_categories(covariates, settings.formula)
    if share.shard is not None:
        stage.regress_shard(folder.path, settings, share.shard, share)
        return pd.DataFrame()
    return _coefficients(stage.regress(folder.path, settings, share))


@_checking
def report(run: _Place, *, name: str = "default") -> Path:
    """Write an analysis's page, and return its path."""
    from voxfc_cli.stages.report import report as stage

    return stage(_path(run, "run"), str(name))


@_checking
def connectomes(
    run: _Place, *, out: _Place, leave_out: _Texts = (), overwrite: bool = False
) -> Path:
    """Write each scan's region series and matrix, and return the path of the stacked array."""
    settings = _take(_settings.ConnectomeSettings, locals())
    from voxfc_cli.stages.connectomes import connectomes as stage

    return stage(_path(run, "run"), _path(out, "out"), settings)


@_checking
def merge(
    runs: Sequence[_Place],
    *,
    out: _Place,
    prefix_ids: bool = False,
    leave_out: _Texts = (),
    overwrite: bool = False,
) -> Path:
    """Join run folders into the run folder `out`, and return the path of its manifest."""
    settings = _take(_settings.MergeSettings, locals())
    from voxfc_cli.stages.merge import merge as stage

    given = runs if isinstance(runs, list | tuple) else [runs]
    return stage([_path(run, "runs") for run in given], _path(out, "out"), settings)


@_checking
def run(config: _Place, *, jobs: int | None = None, overwrite: bool = False) -> "pd.DataFrame":
    """Run every stage of a config, and return the coefficients."""
    execution = _take(_settings.Execution, locals())
    from voxfc_cli.inputs.config import read_config
    from voxfc_cli.stages.run import run as stage

    results = stage(
        _path(config, "config"), read_config(_path(config, "config")), (), None, execution
    )
    assert results is not None
    return _coefficients(results)


@_checking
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
    task: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a simulated cohort, and return the path of its config."""
    given = locals()
    settings, execution = _take(_settings.CohortSettings, given), _take(_settings.Execution, given)
    from voxfc_cli.stages.simulate import simulate as stage

    return stage(_path(out, "out"), settings, execution)


@_checking
def status(run: _Place, *, verify: bool = False) -> dict[str, Any]:
    """Return the state of each stage, as `voxfc status --json` prints it."""
    from voxfc_cli.stages.status import status as stage

    return stage(_path(run, "run"), verify).as_json()
