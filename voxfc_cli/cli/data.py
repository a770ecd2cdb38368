"""The commands that find, download or simulate data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from voxfc_cli.settings import (
    AbideSettings,
    CohortSettings,
    Execution,
    FetchSettings,
    FmriprepSettings,
    StudySettings,
    XcpdSettings,
)

Folder = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]
ManifestOut = Annotated[Path, Option(metavar="MANIFEST", help="The .csv or .tsv file to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a manifest with other content.")]
Participants = Annotated[
    Path | None,
    Option(help="The covariates. Default: participants.tsv in FOLDER or up to two above."),
]
SCENARIOS = (
    "baseline, n500, n300, long, more-voxels, heterogeneous-0.05, heterogeneous-0.1, "
    "heterogeneous-0.2, realistic, noisier-group, smooth-noise, or all. Add -standardised to a "
    "name to standardise its data as extract does."
)


def simulate(out: Folder, settings: CohortSettings, execution: Execution) -> None:
    """Write a cohort with a known truth as NIfTI files."""
    from voxfc_cli.stages.simulate import simulate as stage

    stage(out, settings, execution)


def study(
    scenarios: Annotated[list[str], Argument(metavar="SCENARIO...", help=SCENARIOS)],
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
    """Download ABIDE's table and scans, or a surface template's meshes."""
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
    participants: Participants = None,
    out: ManifestOut = Path("manifest.csv"),
    overwrite: Overwrite = False,
) -> None:
    """From fMRIPrep's derivatives and participants.tsv."""
    from voxfc_cli.stages.manifest_bids import fmriprep_manifest

    fmriprep_manifest(folder, participants, out, settings, overwrite)


def xcpd(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="XCP-D's derivatives folder.")],
    settings: XcpdSettings,
    participants: Participants = None,
    out: ManifestOut = Path("manifest.csv"),
    overwrite: Overwrite = False,
) -> None:
    """From XCP-D's denoised scans, with their censoring."""
    from voxfc_cli.stages.manifest_bids import xcpd_manifest

    xcpd_manifest(folder, participants, out, settings, overwrite)
