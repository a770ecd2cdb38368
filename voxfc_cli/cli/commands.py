"""The commands: each declares its arguments, calls one stage and prints what it returns.

A command's docstring is its --help text. A parameter that is a `Settings` becomes one flag for
each field (see `main.py`). Stages are imported late, so that --help stays quick.
"""

import json
from pathlib import Path
from typing import Annotated

from pydantic import Field
from typer import Argument, Context, Exit, Option

from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.messages import printable
from voxfc_cli.settings import (
    AbideSettings,
    CohortSettings,
    ConnectomeSettings,
    CovarianceSettings,
    CovarianceShare,
    Execution,
    ExtractSettings,
    ExtractShare,
    FetchSettings,
    FmriprepSettings,
    MergeSettings,
    RegressSettings,
    RegressShare,
    StudySettings,
    XcpdSettings,
    validated,
)

Run = Annotated[Path, Argument(metavar="RUN", help="The run folder that extract made.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG.toml", help="The settings of every stage.")]
Folder = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]
ManifestOut = Annotated[Path, Option(metavar="MANIFEST", help="The .csv or .tsv file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a manifest with other content.")]
Participants = Annotated[
    Path | None,
    Option(help="The covariates. Default: participants.tsv in FOLDER or up to two above."),
]
Raw = Annotated[
    Path | None,
    Option(metavar="FOLDER", help="The raw BIDS data set, to find each scan's events.tsv in."),
]
STAGE_HELP = "Run only extract, estimate-cov, regress or report. May be repeated."
SCENARIOS_HELP = (
    "baseline, n500, n300, long, more-voxels, heterogeneous-0.05, heterogeneous-0.1, "
    "heterogeneous-0.2, realistic, noisier-group, smooth-noise, or all. Add -standardised to a "
    "name to standardise its data as extract does."
)
STATES = ("done", "missing", "stale", "failed", "damaged")


class AppRegressSettings(RegressSettings):
    """The settings of `regress` as `bids` takes them, where the formula may be left out."""

    formula: str = Field("", description="The covariates, for group. Default: the mean alone.")


def run(
    config: ConfigFile,
    execution: Execution,
    stage: Annotated[list[str] | None, Option(metavar="NAME", help=STAGE_HELP)] = None,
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
    """Parcellate scans, or read their region series, and summarise each."""
    from voxfc_cli.stages.extract import extract as stage

    stage(manifest, out, settings, share)


def estimate_cov(run: Run, settings: CovarianceSettings, share: CovarianceShare) -> None:
    """Fit each region's covariance (Step 1), which the method latent needs."""
    from voxfc_cli.stages.estimate_cov import estimate_cov as stage

    stage(run, settings, share)


def regress(run: Run, settings: RegressSettings, share: RegressShare) -> None:
    """Estimate how the covariates change each pair's connectivity."""
    from voxfc_cli.stages import regress as stage

    if share.shard is not None:
        stage.regress_shard(run, settings, share.shard, share)
        return
    from voxfc_cli.cli.display import show_results

    show_results(stage.regress(run, settings, share))


def report(run: Run, name: Annotated[str, Option(help="Which results.")] = "default") -> None:
    """Write the results as one HTML page, with figures."""
    from voxfc_cli.stages.report import report as stage

    print(stage(run, name))


def connectomes(run: Run, out: Folder, settings: ConnectomeSettings) -> None:
    """Write each scan's region series and correlation matrix."""
    from voxfc_cli.stages.connectomes import connectomes as stage

    print(stage(run, out, settings))


def merge(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="The sites' run folders.")],
    out: Annotated[Path, Option(metavar="RUN", help="The run folder to write to.")],
    settings: MergeSettings,
) -> None:
    """Join run folders from several sites, without their scans."""
    from voxfc_cli.stages.merge import merge as stage

    stage(runs, out, settings)


def bids(
    context: Context,
    derivatives: Annotated[
        Path, Argument(metavar="DERIVATIVES", help="fMRIPrep's or XCP-D's derivatives folder.")
    ],
    out: Annotated[Path, Argument(metavar="OUT", help="The run folder to write to.")],
    level: Annotated[
        str, Argument(metavar="participant|group", help="Extract scans, or analyse them all.")
    ],
    selection: XcpdSettings,
    extract: ExtractSettings,
    regress: AppRegressSettings,
    execution: Execution,
    more_labels: Annotated[list[str] | None, Argument(metavar="LABEL", hidden=True)] = None,
    participant_label: Annotated[
        list[str] | None,
        Option(
            "--participant-label",
            "--participant_label",
            metavar="LABEL...",
            help="Do only these participants, with or without sub-.",
        ),
    ] = None,
    participants: Participants = None,
    raw: Raw = None,
) -> None:
    """Run as a BIDS App on fMRIPrep's or XCP-D's output, with no manifest."""
    from voxfc_cli.stages.bids import Dataset, group_level, participant_level

    if level not in ("participant", "group"):
        raise VoxfcError(f"There is no level '{level}'. Give participant or group.")
    if more_labels and not participant_label:
        raise VoxfcError(f"'{more_labels[0]}' is one word too many. Put --participant-label first.")
    labels = [*(participant_label or ()), *(more_labels or ())]
    dataset = Dataset(derivatives, selection, participants, raw)
    if level == "participant":
        participant_level(dataset, out, labels, extract, execution)
        return
    from voxfc_cli.cli.display import show_results

    settings = validated(RegressSettings, regress.model_dump())
    given = {}
    for name, value in extract:  # a flag that was typed counts even if it has its default value
        source = context.get_parameter_source(name)
        if source and source.name == "COMMANDLINE" and name != "seed":
            given[name] = value
    show_results(group_level(dataset, out, labels, given, settings, execution))


def simulate(out: Folder, settings: CohortSettings, execution: Execution) -> None:
    """Write a cohort with a known truth as NIfTI files."""
    from voxfc_cli.stages.simulate import simulate as stage

    stage(out, settings, execution)


def study(
    scenarios: Annotated[list[str], Argument(metavar="SCENARIO...", help=SCENARIOS_HELP)],
    out: Folder,
    settings: StudySettings,
    execution: Execution,
) -> None:
    """Measure bias, coverage and power by simulation."""
    from voxfc_cli.cli.display import show_study
    from voxfc_cli.stages.study import study as stage

    show_study(stage(scenarios, out, settings, execution))


def fetch(
    settings: FetchSettings,
    manifest: Annotated[
        Path | None, Argument(metavar="[MANIFEST]", help="An ABIDE manifest whose scans to get.")
    ] = None,
) -> None:
    """Download ABIDE's table and scans, an atlas, or a template's meshes."""
    from voxfc_cli.stages.fetch import fetch as stage

    stage(manifest, settings)


def abide(
    folder: Annotated[
        Path,
        Argument(
            metavar="FOLDER",
            help="Where the scans are, or will be: the server's layout, nilearn's cache, or flat.",
        ),
    ],
    settings: AbideSettings,
    phenotypes: Annotated[
        Path | None, Option(help="The phenotype table. Default: the one in FOLDER.")
    ] = None,
    out: ManifestOut = Path("manifest.csv"),
    overwrite: Overwrite = False,
) -> None:
    """From ABIDE's phenotype table and a folder."""
    from voxfc_cli.stages.manifest_abide import abide_manifest

    abide_manifest(folder, phenotypes, out, settings, overwrite)


def fmriprep(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="fMRIPrep's derivatives folder.")],
    settings: FmriprepSettings,
    raw: Raw = None,
    participants: Participants = None,
    out: ManifestOut = Path("manifest.csv"),
    overwrite: Overwrite = False,
) -> None:
    """From fMRIPrep's derivatives and participants.tsv."""
    from voxfc_cli.stages.manifest_bids import fmriprep_manifest

    fmriprep_manifest(folder, participants, out, settings, overwrite, raw)


def xcpd(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="XCP-D's derivatives folder.")],
    settings: XcpdSettings,
    participants: Participants = None,
    out: ManifestOut = Path("manifest.csv"),
    overwrite: Overwrite = False,
) -> None:
    """From XCP-D's denoised scans or region series, with their censoring."""
    from voxfc_cli.stages.manifest_bids import xcpd_manifest

    xcpd_manifest(folder, participants, out, settings, overwrite)


def check(
    manifest: Annotated[
        Path,
        Argument(metavar="MANIFEST", help="A manifest, or a CONFIG.toml in place of all flags."),
    ],
    extract: ExtractSettings,
    covariance: CovarianceSettings,
    formula: Annotated[str | None, Option(help="The formula that regress will get.")] = None,
    covariates: Annotated[Path | None, Option(help="The table that regress will get.")] = None,
    repeated: Annotated[str | None, Option(help="The column of visits for regress.")] = None,
    cluster: Annotated[str | None, Option(help="The column of families for regress.")] = None,
    networks: Annotated[str | None, Option(help="The networks that regress will get.")] = None,
    motion: Annotated[str | None, Option(help="The column of motion for regress.")] = None,
    max_mean_fd: Annotated[float | None, Option(help="The limit on motion for regress.")] = None,
    min_minutes: Annotated[float | None, Option(help="The least data for regress.")] = None,
    out: Annotated[Path, Option(metavar="RUN", help="Where the run will go.")] = Path(),
) -> None:
    """List what would go wrong, and the distance that will be used."""
    from voxfc_cli.inputs.config import read_config
    from voxfc_cli.stages.check import check as stage

    if manifest.suffix.lower() == ".toml":
        config = read_config(manifest)
        found = stage(
            config.manifest, config.extract, config.estimate_cov, config.regress, config.out
        )
    else:
        design = {"covariates": covariates, "repeated": repeated, "cluster": cluster}
        context = {"networks": networks, "motion": motion, "max_mean_fd": max_mean_fd}
        given = {"formula": formula, "min_minutes": min_minutes, **design, **context}
        regress = validated(RegressSettings, given) if formula else None
        found = stage(manifest, extract, covariance, regress, out)
    lines = found.facts + [f"Warning: {text}" for text in found.warnings]
    for line in lines + [f"Error: {text}" for text in found.errors]:
        print(printable(line))
    print(f"{counted(len(found.errors), 'error')}, {counted(len(found.warnings), 'warning')}.")
    if found.errors:
        raise Exit(2)


def status(
    run: Run,
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every problem.")] = False,
    verify: Annotated[
        bool, Option("--verify", help="Read every input and artifact in full.")
    ] = False,
) -> None:
    """Show what is done or not, and the command that mends it."""
    from voxfc_cli.stages.status import status as stage

    found = stage(run, verify)
    if as_json:
        print(json.dumps(found.as_json(), indent=1))
        return
    lines = [note for note in found.notes if not any(note in t for t in found.not_checked)]
    for part in found.stages:
        title = part.stage + (f" ({part.name})" if part.name else "")
        counts = {state: getattr(part, state) for state in STATES}
        if not any(counts.values()):  # the fits, in a run that keeps no voxels
            continue
        lines.append(f"{title}: " + ", ".join(f"{n:,} {state}" for state, n in counts.items() if n))
        if not part.needed:
            lines.append("  no result of this run needs them")
        elif sum(counts.values()) > part.done + len(part.problems):
            lines.append("  fits of regions that are in no analysis's pairs are not needed")
        problems = sorted(part.problems, key=lambda problem: problem.state == "missing")
        lines += [f"  {p.item} is {p.state}: {p.reason}" for p in problems[:5]]
        if len(problems) > 5:
            lines.append(f"  and {len(problems) - 5:,} more")
        if problems:
            lines.append(f"  run: {part.command}")
    if found.left_out:
        lines.append(f"left out, as asked: {', '.join(found.left_out)}")
    if found.not_checked:
        lines += ["not checked:", *(f"  {text}" for text in found.not_checked)]
    print(printable("\n".join(lines)))


def submit(
    config: ConfigFile,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the scripts and submit nothing.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace work made with other settings.")
    ] = False,
) -> None:
    """Submit the unfinished stages as dependent Slurm job arrays."""
    from voxfc_cli.stages.submit import submit as stage

    for text in stage(config, dry_run, overwrite):
        print(text)
