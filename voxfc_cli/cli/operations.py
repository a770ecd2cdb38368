"""The commands that look ahead, look back, or hand the work to a cluster."""

import json
from pathlib import Path
from typing import Annotated

from pydantic import Field
from typer import Argument, Exit, Option

from voxfc_cli.cli.analysis import ConfigFile, Run
from voxfc_cli.errors import counted
from voxfc_cli.messages import printable
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings, validated

STATES = ("done", "missing", "stale", "failed", "damaged")


class OptionalAtlas(ExtractSettings):
    atlas: str = Field("", description="The atlas that extract will get.")


def check(
    manifest: Annotated[
        Path,
        Argument(metavar="MANIFEST", help="A manifest, or a CONFIG.toml in place of all flags."),
    ],
    extract: OptionalAtlas,
    covariance: CovarianceSettings,
    formula: Annotated[str | None, Option(help="The formula that regress will get.")] = None,
    covariates: Annotated[Path | None, Option(help="The table that regress will get.")] = None,
    repeated: Annotated[str | None, Option(help="The column of visits for regress.")] = None,
    cluster: Annotated[str | None, Option(help="The column of families for regress.")] = None,
    networks: Annotated[str | None, Option(help="The networks that regress will get.")] = None,
    motion: Annotated[str | None, Option(help="The column of motion for regress.")] = None,
    max_mean_fd: Annotated[float | None, Option(help="The limit on motion for regress.")] = None,
    out: Annotated[Path, Option(metavar="RUN", help="Where the run will go.")] = Path(),
) -> None:
    """List what would go wrong, from headers and tables alone."""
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
        given = {"formula": formula, **design, **context}
        regress = validated(RegressSettings, given) if formula else None
        found = stage(manifest, extract, covariance, regress, out)
    lines = [
        *found.facts,
        *(f"Warning: {t}" for t in found.warnings),
        *(f"Error: {t}" for t in found.errors),
    ]
    lines.append(
        f"{counted(len(found.errors), 'error')}, {counted(len(found.warnings), 'warning')}."
    )
    print(printable("\n".join(lines)))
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
        lines.append(f"{title}: " + ", ".join(f"{n:,} {state}" for state, n in counts.items() if n))
        lines += ["  no result of this run needs them"] * (not part.needed)
        spare = part.needed and sum(counts.values()) > part.done + len(part.problems)
        lines += ["  fits of regions that are in no analysis's pairs are not needed"] * spare
        problems = sorted(part.problems, key=lambda problem: problem.state == "missing")
        lines += [f"  {p.item} is {p.state}: {p.reason}" for p in problems[:5]]
        lines += [f"  and {len(problems) - 5:,} more"] * (len(problems) > 5)
        lines += [f"  run: {part.command}"] * bool(problems)
    lines += [f"left out, as asked: {', '.join(found.left_out)}"] * bool(found.left_out)
    lines += ["not checked:", *(f"  {t}" for t in found.not_checked)] * bool(found.not_checked)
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
