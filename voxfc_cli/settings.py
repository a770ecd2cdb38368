"""Every setting, declared once. Flags, config keys and provenance are all made from these."""

import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    field_validator,
    model_validator,
)

from voxfc_cli.errors import VoxfcError, suggestion

DEFAULT_SEED = 0
MOST_TASKS = 1000  # in a job array
MAX_DISTANCE_MM = 50
DISATTENUATED_MM = 6.0  # its distance where none is given
NBS_THRESHOLD = 3.1
HRF_DELAY = 5.0  # seconds
RADIUS_MM = 6.0  # of a sphere
GLOBAL_SIGNAL = "global_signal"
SCHAEFER_NAME = re.compile(r"schaefer([1-9]00|1000)(x7)?", re.IGNORECASE)
TABLE_ENDING = r"\.(tsv|csv|txt|tab|xlsx?)$"
SIDES = {"two-sided": 0, "greater": 1, "less": -1}  # the sign of the effect that is tested for
ABIDE_URL = "https://s3.amazonaws.com/fcp-indi/data/Projects/ABIDE_Initiative"
TEMPLATEFLOW_URL = "https://templateflow.s3.amazonaws.com"

MethodName = Literal[
    "latent", "disattenuated", "voxel", "roi-mean", "univariate", "full-mle", "noise-matched"
]
DEFAULT_METHODS: tuple[MethodName, ...]
DEFAULT_METHODS = ("latent", "disattenuated", "voxel", "roi-mean", "noise-matched")
DesignName = Literal["crossover", "crossover-unbalanced", "longitudinal", "twins", "families"]
Strategy = Literal["filt_global", "filt_noglobal", "nofilt_global", "nofilt_noglobal"]
Texts = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str | int) else value),
]
Paths = Annotated[
    tuple[Path, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str | PathLike) else value),
]
SurfaceName = Literal["fsLR", "fsaverage", "fsaverage6", "fsaverage5", "fsaverage4"]
Seed = Annotated[int, Field(ge=0, description="Seed of everything that is drawn at random.")]


def _as_list(given: Any) -> Any:
    """Return a setting that is usually one file as a list, which is empty if it was not given."""
    if given is None or given == "":
        return []
    return [fspath(given)] if isinstance(given, str | PathLike) else given


def _as_recorded(items: tuple[str | Path, ...]) -> str | list[str] | None:
    """Return such a setting as records hold it: as nothing, as one text, or as a list."""
    texts = [str(item) for item in items]
    return texts if len(texts) > 1 else next(iter(texts), None)


Atlases = Annotated[tuple[str, ...], BeforeValidator(_as_list), PlainSerializer(_as_recorded)]
Tables = Annotated[tuple[Path, ...], BeforeValidator(_as_list), PlainSerializer(_as_recorded)]


def is_sphere_table(atlas: str) -> bool:
    """Return whether a value of --atlas names a table of coordinates. The name alone decides."""
    return bool(re.search(TABLE_ENDING, atlas, re.IGNORECASE))


class Settings(BaseModel):
    """The base of all settings, which are frozen, and refuse a name that they do not know."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    def flags(self) -> list[str]:
        """Return the command-line words for the settings that differ from their defaults."""
        words = []
        for name, value in self.model_dump(mode="json", exclude_defaults=True).items():
            for item in value if isinstance(value, list) else [value]:
                words += [flag(name)] if item is True else [flag(name), str(item)]
        return words


class ExtractSettings(Settings):
    """The atlas, and how each scan is read and cleaned."""

    atlas: Atlases = Field(
        (),
        description="A label image; schaefer100 to schaefer1000; a table of x, y and z for "
        "spheres; or for surface scans a .dlabel.nii or the left .annot or .label.gii. Several are "
        "joined. Region series need none.",
    )
    labels: Tables = Field(
        (), description="A table of an atlas's labels and names, in the order of --atlas."
    )
    radius: float = Field(
        RADIUS_MM,
        gt=0,
        le=30,
        exclude_if=lambda value: value == RADIUS_MM,
        description="The radius of the spheres round a table's coordinates (mm).",
    )
    surface: Paths = Field(
        (),
        exclude_if=lambda value: not value,
        description="A hemisphere's midthickness mesh, for distances on a surface atlas. Default: "
        "that of the standard template.",
    )
    roi: Texts = Field((), description="A region, by label or name. Default: every region.")
    discard: int = Field(10, ge=0, description="Volumes to drop at the start of each scan.")
    window: int | None = Field(
        None, ge=10, description="Use a random stretch of this many volumes. Default: all."
    )
    center: Literal["voxel", "roi"] = Field(
        "voxel", description="Remove each voxel's mean, or one mean per region as the paper does."
    )
    min_coverage: float = Field(
        0.5, ge=0, le=1, description="Leave a scan out of a region below this share of its voxels."
    )
    confounds: Texts = Field(
        (),
        description="Regress out a strategy (simple, compcor), a set (motion, motion24, wm_csf, "
        "cosine, acompcor), a column of each scan's confounds table, or global_signal, which needs "
        "no table.",
    )
    detrend: bool = Field(False, description="Remove each voxel's linear trend.")
    high_pass: float | None = Field(None, gt=0, description="Filter out slower changes (Hz).")
    low_pass: float | None = Field(None, gt=0, description="Filter out faster changes (Hz).")
    censor_fd: float | None = Field(
        None, gt=0, description="Censor volumes whose framewise displacement exceeds this (mm)."
    )
    censor_outliers: bool = Field(False, description="Censor fMRIPrep's motion_outlier volumes.")
    condition: Texts = Field(
        (),
        exclude_if=lambda value: not value,
        description="Measure connectivity within this trial_type of each scan's events file, or "
        "all. Default: over the whole scan.",
    )
    hrf_delay: float = Field(
        HRF_DELAY,
        ge=0,
        le=20,
        exclude_if=lambda value: value == HRF_DELAY,
        description="A volume belongs to the condition of this many seconds earlier.",
    )
    summaries_only: bool = Field(
        False,
        exclude_if=lambda value: not value,
        description="Store no voxel series. That leaves noise-matched, disattenuated and roi-mean.",
    )
    seed: Seed = DEFAULT_SEED

    @property
    def first_table(self) -> Path | None:
        """The first of the label tables, or None."""
        return self.labels[0] if self.labels else None

    @property
    def atlases(self) -> list[tuple[str, Path | None]]:
        """Each atlas with its label table, or None.

        With fewer tables than atlases, they go to those that bring no names of their own.
        """
        places = list(range(len(self.atlas)))
        if len(self.labels) < len(self.atlas):
            are_named = (SCHAEFER_NAME.fullmatch(k) or is_sphere_table(k) for k in self.atlas)
            places = [place for place, is_named in enumerate(are_named) if not is_named]
        if self.labels and len(self.labels) != max(len(places), 0 if self.atlas else 1):
            raise ValueError(
                f"{len(self.labels)} --labels cannot be matched to {len(self.atlas)} --atlas. Give "
                "one for each atlas in the same order, and none for an atlas that has no table"
            )
        tables = dict(zip(places, self.labels, strict=False))
        if len(self.atlas) > 1:
            tables = {k: path for k, path in tables.items() if str(path).casefold() != "none"}
        return [(name, tables.get(place)) for place, name in enumerate(self.atlas)]

    def with_paths(self, move: Callable[[Path], object]) -> Self:
        """Return a copy in which `move` has been applied to the path of each file."""
        atlas = [k if SCHAEFER_NAME.fullmatch(k) else str(move(Path(k))) for k in self.atlas]
        tables = [table for _, table in self.atlases] or self.labels
        labels = [k if k not in tables else str(move(k)) for k in self.labels]
        paths = {"atlas": atlas, "labels": labels, "surface": list(map(move, self.surface))}
        return self.model_validate(self.model_dump() | paths)

    @model_validator(mode="after")
    def _atlases_have_their_tables(self) -> Self:
        has_spheres = any(is_sphere_table(name) for name, _ in self.atlases)
        if self.radius != RADIUS_MM and not has_spheres:
            raise ValueError("--radius is that of spheres. Give --atlas a table of x, y and z")
        return self

    @model_validator(mode="after")
    def _there_are_blocks_to_delay(self) -> Self:
        if self.hrf_delay != HRF_DELAY and not self.condition:
            raise ValueError("--hrf-delay moves the blocks of a task. Add --condition")
        return self

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.high_pass and self.low_pass and self.high_pass >= self.low_pass:
            raise ValueError("high_pass must be below low_pass, or no frequency would be left")
        return self

    @property
    def filters(self) -> bool:
        """Whether the series are filtered in time."""
        return bool(self.high_pass or self.low_pass)

    @property
    def cleans(self) -> bool:
        """Whether anything is regressed or filtered out of the series."""
        return bool(self.confounds or self.detrend or self.filters or self.condition)

    @property
    def centering(self) -> Literal["voxel", "roi"]:
        """Which means are taken out in fact, since cleaning takes out each voxel's."""
        return "voxel" if self.cleans else self.center

    @property
    def reads_confounds(self) -> bool:
        """Whether anything is taken from the scans' confounds tables."""
        return bool(self.confounds or self.censor_fd or self.censor_outliers)


class ConnectivitySettings(Settings):
    """What `api.connectivity` takes beside the settings of `extract`."""

    min_distance: Annotated[
        tuple[Annotated[float, Field(ge=0, le=MAX_DISTANCE_MM)], ...] | None,
        BeforeValidator(lambda value: [value] if isinstance(value, Real) else value),
    ] = None


class CovarianceSettings(Settings):
    """Who shares a Step 1 fit, and who is left out."""

    group_by: str = Field(
        "site", description="Who shares a covariance: site, participant, none, or a column."
    )
    signal: Literal["fitted", "corrected", "shrunk"] = Field(
        "fitted",
        description="The λ² that latent uses: fitted, corrected (for spread in ψ and φ within a "
        "group) or shrunk (participants' own fits, toward their site's mean).",
    )
    leave_out: Texts = Field(
        (), description="Go on without this participant (or ID:RUN), and record that."
    )

    @property
    def own_fits(self) -> bool:
        """Whether each participant is fitted alone."""
        return self.group_by.casefold() in ("participant", "participant_id")


def _is_unset(value: object) -> bool:
    """Return whether to leave a setting out of records, so that those without it stay the same."""
    return value is None


def is_table(networks: str) -> bool:
    """Whether --networks names a file, and not a column. The name alone decides."""
    return bool(re.search(rf"[/\\]|{TABLE_ENDING}", networks, re.IGNORECASE))


def as_table(path: str | PathLike[str]) -> str:
    """Return a path, written so that --networks takes it for one.

    >>> as_table("yeo.tsv"), as_table("yeo")
    ('yeo.tsv', './yeo')
    """
    return text if is_table(text := fspath(path)) else f"./{text}"


def names_networks(pairs: str) -> bool:
    """Return whether a value of --pairs names two networks, and not a file. The text alone decides.

    >>> [names_networks(text) for text in ("Vis:Default", "a:b.tsv", "./a:b", "pairs")]
    [True, False, False, False]
    """
    return ":" in pairs and not re.search(rf"^(\.|/|[a-z]:[/\\])|{TABLE_ENDING}", pairs, re.I)


def as_pairs_table(path: str | PathLike[str]) -> str:
    """Return a path, written so that --pairs takes it for one."""
    return f"./{text}" if names_networks(text := fspath(path)) else text


class RegressSettings(Settings):
    """The model, pairs, methods and tests of one analysis."""

    formula: str = Field(description='The covariates, as in "diagnosis + age + sex".')
    repeated: str | None = Field(
        None,
        min_length=1,
        exclude_if=_is_unset,
        description="Keep a person's scans apart where they differ in this column, such as the "
        "visit or the drug, and estimate within people. Default: average them.",
    )
    cluster: str | None = Field(
        None,
        min_length=1,
        exclude_if=_is_unset,
        description="People who share a value of this column, such as a family id, are not "
        "independent.",
    )
    pair: Texts = Field((), description="Two regions, as A:B. Default: every pair.")
    seed_roi: str | None = Field(None, description="Pair this region with every other.")
    pairs: Texts = Field(
        (),
        exclude_if=lambda value: not value,
        description="A table of pairs with the columns roi_a and roi_b, or two networks as A:B. "
        "Corrections cover only the pairs that are tested.",
    )
    where: Texts = Field(
        (),
        exclude_if=lambda value: not value,
        description='Keep only the scans for which this holds, as in "age<18" or "sex=female".',
    )
    alternative: Literal["two-sided", "greater", "less"] = Field(
        "two-sided",
        exclude_if=lambda value: value == "two-sided",
        description="two-sided; or greater or less, to test only for effects above or below zero.",
    )
    equivalence: float | None = Field(
        None,
        gt=0,
        exclude_if=_is_unset,
        description="Also test whether each effect is smaller than this, on the estimates' scale.",
    )
    replicate: Path | None = Field(
        None,
        exclude_if=_is_unset,
        description="Test only the significant pairs of this results folder, each in the direction "
        "found there.",
    )
    method: Annotated[
        tuple[MethodName, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
    ] = Field(
        DEFAULT_METHODS,
        min_length=1,
        description=f"One of {', '.join(get_args(MethodName))}. Default: all but univariate and "
        "full-mle.",
    )
    min_distance: float | Literal["auto"] | None = Field(
        None,
        exclude_if=_is_unset,
        description="noise-matched and disattenuated pair only voxels that are over this far apart "
        "(mm). auto chooses 6, 9 or 12 by the scans' smoothness. Default: auto for noise-matched, "
        "and 6 for disattenuated.",
    )
    primary: Literal["auto", MethodName] = Field(
        "auto",
        description="The method to lead with. auto: latent if it is ok for nine pairs in ten, "
        "else noise-matched.",
    )
    bootstrap: int = Field(1000, ge=20, le=100_000, description="Bootstrap resamples.")
    permutations: int = Field(
        5000, ge=0, le=100_000, description="Permutations for the family-wise p; 0 skips it."
    )
    networks: str | None = Field(
        None,
        min_length=1,
        exclude_if=_is_unset,
        description="Each region's network: a column of the label table, a table of its own, or "
        "none. Default: the label table's network column, else Schaefer's names.",
    )
    nbs_threshold: float = Field(
        NBS_THRESHOLD,
        ge=1,
        le=20,
        exclude_if=lambda value: value == NBS_THRESHOLD,
        description="The t that an edge must pass to join an NBS component.",
    )
    motion: str | None = Field(
        None,
        min_length=1,
        exclude_if=_is_unset,
        description="The column that measures head motion, or none. Default: mean_fd or the like, "
        "else the mean framewise displacement in the confounds.",
    )
    max_mean_fd: float | None = Field(
        None,
        gt=0,
        exclude_if=_is_unset,
        description="Leave out those whose motion is above this (mm), or unknown.",
    )
    min_minutes: float | None = Field(
        None,
        gt=0,
        exclude_if=_is_unset,
        description="Leave out those whose kept volumes last less than this, over all their runs.",
    )
    leave_out: Texts = Field(
        (),
        exclude_if=lambda value: not value,
        description="Go on without this participant (or ID:RUN), and record that.",
    )
    plug_in: bool = Field(False, description="Treat Step 1 as known, as the paper does.")
    covariates: Path | None = Field(None, description="A table that adds or replaces covariates.")
    reference: Texts = Field((), description="A factor's reference level, as COLUMN=LEVEL.")
    contrast: Texts = Field(
        (), description="Compare all levels of this factor. Default: every factor but site."
    )
    save_y: Texts = Field(
        (), description="Save each participant's y for this pair. Default: all, up to 50 pairs."
    )
    leave_out_fit: Texts = Field(
        (), description="Go on without a fit that did not converge, named as GROUP:ROI."
    )
    name: str = Field("default", description="The results go to RUN/results/NAME.")
    seed: Seed = DEFAULT_SEED

    @property
    def methods(self) -> list[str]:
        """The methods in the order given, each once."""
        return list(dict.fromkeys(self.method))

    @property
    def networks_table(self) -> Path | None:
        """The file that --networks names, if it names one."""
        return Path(self.networks) if self.networks and is_table(self.networks) else None

    @property
    def pairs_tables(self) -> list[Path]:
        """The files that --pairs names."""
        return [Path(text) for text in self.pairs if not names_networks(text)]

    @property
    def tables(self) -> list[Path]:
        """The files and the folder that these settings name."""
        named = self.covariates, self.networks_table, *self.pairs_tables, self.replicate
        return [path for path in named if path]

    @property
    def side(self) -> int:
        """The sign of the effects that are tested for, or 0 for either."""
        return SIDES[self.alternative]

    def distance_of(self, method: str) -> float | Literal["auto"]:
        """Return the minimum distance in mm, or "auto", for a method that uses far voxel pairs."""
        if self.min_distance is not None:
            return self.min_distance
        return DISATTENUATED_MM if method == "disattenuated" else "auto"

    @field_validator("min_distance", mode="before")
    @classmethod
    def _is_a_distance(cls, given: Any) -> Any:
        if given is None:
            return None
        if str(given).strip().casefold() == "auto":
            return "auto"
        with suppress(ValueError, TypeError, OverflowError):
            if 0 <= float(given) <= MAX_DISTANCE_MM:
                return float(given)
        raise ValueError(f"give auto, or a distance from 0 to {MAX_DISTANCE_MM} mm")

    @field_validator("name")
    @classmethod
    def _is_a_folder_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w .+-]{0,63}", name):
            raise ValueError("use up to 64 letters, digits, spaces or _.+-, starting with a letter")
        return name

    @model_validator(mode="after")
    def _primary_is_computed(self) -> Self:
        if self.primary not in ("auto", *self.method):
            raise ValueError(
                f"--primary {self.primary} is not among the methods ({', '.join(self.method)}). "
                "Add it with --method"
            )
        return self

    @model_validator(mode="after")
    def _replication_chooses_for_itself(self) -> Self:
        if self.replicate and (self.pair or self.pairs or self.seed_roi or self.side):
            raise ValueError(
                "--replicate takes the pairs and their directions from the earlier results. Leave "
                "out --pair, --pairs, --seed-roi and --alternative"
            )
        return self

    @model_validator(mode="after")
    def _there_is_motion_to_limit(self) -> Self:
        if self.max_mean_fd and (self.motion or "").casefold() == "none":
            raise ValueError("--max-mean-fd needs a measure of motion. Leave out --motion none")
        return self

    @model_validator(mode="after")
    def _methods_allow_for_clusters(self) -> Self:
        if (self.repeated or self.cluster) and "full-mle" in self.method:
            raise ValueError(
                "full-mle takes every participant for one independent row, so it cannot be used "
                "with --repeated or --cluster. Use latent, which estimates the same correlation"
            )
        return self


class Execution(Settings):
    """How a stage runs, and which part of it one call does. These never change a result."""

    jobs: int | None = Field(None, ge=1, description="CPUs to use. Default: all that are granted.")
    overwrite: bool = Field(False, description="Replace work that was made with other settings.")


class RegressShare(Execution):
    """The part of `regress` that one call does."""

    shard: str | None = Field(
        None,
        description="Fit part I of N of the pairs, written I/N and counted from 1. A later call "
        "without it gathers the parts.",
    )


class Share(Execution):
    """The part of a stage that one call does."""

    site: Texts = Field((), description="Do only this site.")
    shard: str | None = Field(None, description="Do part I of N, written I/N and counted from 1.")
    verify: bool = Field(
        False, description="Read inputs and finished work in full, and redo what differs."
    )


class ExtractShare(Share):
    """The part of `extract` that one call does."""

    participant: Texts = Field((), description="Do only this participant.")


class CovarianceShare(Share):
    """The part of `estimate-cov` that one call does."""

    roi: Texts = Field((), description="Do only this region, by label or name.")


class ConnectomeSettings(Settings):
    """Which scans `connectomes` goes without, and what it may replace."""

    leave_out: Texts = Field((), description="Go on without this participant (or ID:RUN).")
    overwrite: bool = Field(False, description="Replace files that voxfc did not write.")


class MergeSettings(Settings):
    """How `merge` joins runs."""

    prefix_ids: bool = Field(
        False, description="Put each participant's site before their id, where sites share ids."
    )
    leave_out: Texts = Field(
        (), description="Go on without this participant (or ID:RUN), and record that."
    )
    overwrite: bool = Field(
        False, description="Replace an earlier merge that has other people, settings or edits."
    )


class Resources(Settings):
    """What one stage asks of Slurm."""

    tasks: int = Field(
        1,
        ge=1,
        le=MOST_TASKS,
        description="Size of the job array. For regress, a large run has more by default.",
    )
    cpus: int = Field(1, ge=1, description="CPUs for each task.")
    memory: str = Field("4G", pattern=r"^\d+[KMGT]?$", description="Memory for each task.")
    time: str = Field("01:00:00", pattern=r"^(\d+-)?\d+(:\d+){0,2}$", description="Time limit.")


class SlurmSettings(Settings):
    """The `[slurm]` section of a config."""

    partition: str | None = Field(None, pattern=r"^[\w.,-]+$", description="Slurm partition.")
    account: str | None = Field(None, pattern=r"^[\w.@-]+$", description="Account to charge.")
    qos: str | None = Field(None, pattern=r"^[\w.-]+$", description="Quality of service.")
    extract: Resources = Resources()
    estimate_cov: Resources = Resources()
    regress: Resources = Resources()


class AbideSettings(Settings):
    """Who goes into a manifest for ABIDE."""

    strategy: Strategy | None = Field(
        None,
        description="filt_global, filt_noglobal, nofilt_global or nofilt_noglobal. Default: the "
        "one in FOLDER's path, or else nofilt_global.",
    )
    quality: Literal["nilearn", "none"] = Field(
        "nilearn", description="The rule on the raters' marks: nilearn's, or none."
    )
    site: Texts = Field((), description="Keep this site; 'paper' stands for the paper's nine.")
    max_mean_fd: float | None = Field(None, gt=0, description="Highest mean FD to keep (mm).")
    subset: int | None = Field(
        None, ge=2, description="Keep this many people, balanced over diagnosis within sites."
    )
    timeseries: str | None = Field(
        None,
        pattern=r"^\w+$",
        description="Take this atlas's region series in place of scans: aal, cc200, cc400, "
        "dosenbach160, ez, ho or tt.",
    )
    only_present: bool = Field(False, description="Exclude people whose scan is not in the folder.")
    seed: Seed = DEFAULT_SEED


class FmriprepSettings(Settings):
    """Which of fMRIPrep's scans go into a manifest."""

    task: str | None = Field(None, description="The task, where there are several.")
    space: str | None = Field(
        None, description="The space, such as MNI152NLin6Asym or fsLR, where there are several."
    )
    res: str | None = Field(None, description="The resolution, where there are several.")
    den: str | None = Field(None, description="The surface's density, where there are several.")
    cohort: str | None = Field(None, description="The template's cohort, where there are several.")
    echo: str | None = Field(None, description="The echo. Default: the echoes combined.")
    part: str | None = Field(None, description="The part of a complex image. Default: mag.")
    rec: str | None = Field(None, description="The reconstruction, where a run has several.")
    session: Texts = Field((), description="Keep this session. Default: all, as further runs.")


class XcpdSettings(FmriprepSettings):
    """Which of XCP-D's scans go into a manifest."""

    smoothed: bool = Field(
        False, description="Take the smoothed scans. Default: only if there are no others."
    )
    timeseries: str | None = Field(
        None,
        description="Take this atlas's region series in place of scans, such as 4S156Parcels. "
        "Default: only if there are no scans.",
    )


class FetchSettings(Settings):
    """What to download, and from where."""

    data: Path | None = Field(None, description="Get the phenotype table into this folder.")
    strategy: Strategy | None = Field(
        None,
        description="The CPAC strategy, where the manifest has no 'strategy' column and its paths "
        "name none. Default: nofilt_global.",
    )
    base_url: str = Field(
        ABIDE_URL, pattern="^https?://", description="The root of ABIDE's server."
    )
    atlas: Texts = Field(
        (), description="Cache this size of Schaefer's atlas: schaefer100 to schaefer1000."
    )
    atlas_url: str | None = Field(
        None,
        pattern="^https?://",
        description="The folder that has Schaefer's atlases. Default: CBIG's own, and for "
        "schaefer200 the copy that comes with voxfc.",
    )
    no_atlas: bool = Field(False, description="Do not get the atlas.")
    surface: Annotated[
        tuple[SurfaceName, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
    ] = Field((), description=f"Cache the meshes of {', '.join(get_args(SurfaceName))}.")
    surface_url: str = Field(
        TEMPLATEFLOW_URL, pattern="^https?://", description="The root of TemplateFlow's server."
    )
    retries: int = Field(5, ge=0, description="Further attempts at a file that makes no progress.")
    jobs: int = Field(4, ge=1, le=32, description="Simultaneous downloads.")


class CohortSettings(Settings):
    """The cohort that `simulate` writes."""

    preset: Literal["model", "abide-like"] = Field(
        "model",
        description="model: the paper's model, on a small grid. abide-like: smooth fields on "
        "ABIDE's grid, with between-person variation and planted edges.",
    )
    participants: int | None = Field(
        None, ge=2, le=20_000, description="Default: 120, or 538 for abide-like."
    )
    sites: int | None = Field(None, ge=1, description="Default: 3, or 9 for abide-like.")
    volumes: int | None = Field(
        None,
        ge=20,
        le=5000,
        description="Volumes per scan. Default: 110, or 60 for abide-like, or 220 with --task.",
    )
    regions: int | None = Field(
        None, ge=2, le=1000, description="Default: 4, or every region of the atlas."
    )
    atlas: str | None = Field(
        None, description="For abide-like: an atlas in MNI space. Default: made-up parcels."
    )
    labels: Path | None = Field(None, description="A table of that atlas's labels and names.")
    effect: float = Field(
        0.5,
        ge=-2,
        le=2,
        description="The effect of diagnosis on planted edges, on the logit scale.",
    )
    visits: int | None = Field(
        None,
        ge=2,
        le=10,
        exclude_if=_is_unset,
        description="Scan each person this many times, about a year apart. Default: once.",
    )
    drop_out: float | None = Field(
        None,
        ge=0,
        le=0.9,
        exclude_if=_is_unset,
        description="The chance of leaving the study after each visit. Default: 0.",
    )
    family_size: int | None = Field(
        None,
        ge=2,
        le=20,
        exclude_if=_is_unset,
        description="People come in families of this many. Default: unrelated.",
    )
    motion: bool = Field(
        False,
        exclude_if=lambda value: not value,
        description="Give each scan a mean_fd, higher in autism, and an artefact in all voxels "
        "that grows with it.",
    )
    task: bool = Field(
        False,
        exclude_if=lambda value: not value,
        description="Give each scan blocks of two conditions, with an events file. All regions "
        "respond to them, and the planted edges' coupling differs between them.",
    )
    seed: Seed = DEFAULT_SEED

    @model_validator(mode="after")
    def _there_is_a_study_to_leave(self) -> Self:
        if self.drop_out is not None and not self.visits:
            raise ValueError("--drop-out needs later visits to miss. Add --visits")
        return self


class StudySettings(Settings):
    """The replicates and methods of a simulation study."""

    replicates: int = Field(500, ge=2, description="Simulated cohorts per scenario.")
    method: Texts = Field(
        (),
        description="A method of regress, or latent-plug-in, univariate-plug-in, latent-corrected, "
        "latent-pooled, latent-by-participant or latent-shrunk. Default: the scenario's own set.",
    )
    participants: int | None = Field(None, ge=10, le=100_000, description="N, for a power study.")
    volumes: int | None = Field(None, ge=10, le=2000, description="T, for a power study.")
    voxels: int | None = Field(None, ge=3, le=1000, description="Voxels per region.")
    effect: float | None = Field(
        None,
        ge=-4,
        le=4,
        description="The true effect of the group, or of a --design's last term, as a logit.",
    )
    design: DesignName | None = Field(
        None,
        description=f"One of {', '.join(get_args(DesignName))}. Default: two groups of unrelated "
        "people, scanned once.",
    )
    spread: float | None = Field(
        None,
        ge=0,
        le=0.5,
        description="With --design: the SD of the scans' true connectivity, as a logit. "
        "Default: 0.3.",
    )
    icc: float | None = Field(
        None,
        ge=0,
        le=1,
        description="With --design: the share of that variance which a person's visits, or a "
        "family's members, have in common. Default: 0.6.",
    )
    min_distance: float | None = Field(
        None,
        ge=0,
        le=MAX_DISTANCE_MM,
        description="For noise-matched and disattenuated. Default: 6 mm in smooth-noise, and 0.5 "
        "in the other scenarios, whose regions are unit cubes.",
    )
    bootstrap: int = Field(200, ge=20, le=100_000, description="Bootstrap resamples.")
    plug_in: bool = Field(False, description="Treat Step 1 as known in every method.")
    seed: Seed = DEFAULT_SEED

    @model_validator(mode="after")
    def _there_is_a_design(self) -> Self:
        if not self.design and (self.spread, self.icc) != (None, None):
            raise ValueError("--spread and --icc describe visits or relatives. Add --design")
        return self


AnySettings = TypeVar("AnySettings", bound=BaseModel)


def flag(name: str) -> str:
    """Return the command-line flag of a setting."""
    return "--" + name.replace("_", "-")


def validated(kind: type[AnySettings], values: dict[str, Any], source: str = "") -> AnySettings:
    """Build settings, or explain each fault. Without a source, they are named as flags."""
    try:
        return kind(**values)
    except ValidationError as error:
        faults = error.errors()
        # A list whose only item is wrong is also reported as too short.
        faults = [f for f in faults if f["type"] != "too_short"] or faults
        lines = [_explain(kind, dict(fault), source) for fault in faults]
        raise VoxfcError("\n".join(lines)) from None


def _explain(kind: type[BaseModel], fault: dict[str, Any], source: str) -> str:
    path = [part for part in fault["loc"] if isinstance(part, str)]
    name = f"{source}: '{'.'.join(path)}'" if source else flag(path[-1]) if path else "Settings"
    if fault["type"] == "extra_forbidden":
        for part in path[:-1]:
            annotation: Any = kind.model_fields[part].annotation
            kind = get_args(annotation)[0] if get_origin(annotation) else annotation
        return f"{name} is not a setting. {suggestion(path[-1], kind.model_fields)}"
    if fault["type"] == "missing":
        return f"{name} is required. Add it."
    cause = fault["msg"].removeprefix("Value error, ")
    if isinstance(fault["input"], dict):
        return f"{name}: {cause}."
    return f"{name} cannot be {fault['input']!r}: {cause[0].lower()}{cause[1:]}."
