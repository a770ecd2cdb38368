"""A study's replicates: shaped by its settings, stored in batches, and summarised.

The batches are small, so that a study that was stopped can resume.
"""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic_core import to_jsonable_python

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint, seed_of
from voxfc_cli.run.artifacts import (
    Artifact,
    Flags,
    intact_header,
    is_foreign,
    read_parquet,
    start_of,
    write_frame,
)
from voxfc_cli.settings import StudySettings
from voxfc_cli.simulation.designs import MOST_VISITS, StudyDesign
from voxfc_cli.simulation.replicate import VARIANTS, run_replicate
from voxfc_cli.simulation.scenarios import ALL, TERMS, Scenario, find_scenario
from voxfc_cli.spreadsheets import write_spreadsheet

BATCH = 10  # replicates in one file
MAX_VALUES = 200_000_000  # in one region of one replicate


class StudyHeader(Artifact):
    """The header of a batch of replicates, or of the summary."""

    settings: Flags  # of one scenario; in the summary, of each by its name
    fingerprint: str
    replicates: int = 0  # in a batch


@dataclass(frozen=True)
class StudyFolder:
    """The folder of a study: its batches of replicates, their summary and its figures."""

    path: Path

    def figure_file(self, term: str) -> Path:
        """Return the path of a term's figure."""
        return self.path / "figures" / f"{term}.png"

    def batch_file(self, scenario: str, method: str, numbers: range) -> Path:
        """Return the path of the batch that holds one method's replicates with these numbers."""
        batch = numbers.start // BATCH
        return self.path / "replicates" / scenario / method / f"{batch:05d}.parquet"

    def has_batch(self, scenario: str, method: str, numbers: range) -> bool:
        """Return whether these replicates of one method are all stored and undamaged."""
        header = intact_header(self.batch_file(scenario, method, numbers), StudyHeader, verify=True)
        return header is not None and header.replicates >= len(numbers)

    def foreign_files(self) -> list[Path]:
        """Return the files named like the summary or the figures that no study wrote."""
        has_study = (self.path / "replicates").is_dir()
        marks = {self.path / "summary.tsv": b"scenario\tmethod\tterm\t"}
        marks |= {self.figure_file(term): b"Matplotlib" for term in TERMS}
        return list(filter(is_foreign, [self.path / "summary.parquet"])) + [
            path
            for path, mark in marks.items()
            if path.exists() and not (has_study and mark in (start_of(path) or b""))
        ]

    def clear_other_settings(self, scenario: str, wanted: StudyHeader, overwrite: bool) -> None:
        """Delete a scenario's batches that had other settings, or refuse without `overwrite`."""
        for path in sorted((self.path / "replicates" / scenario).glob("*/*.parquet")):
            stored = intact_header(path, StudyHeader)
            if stored and stored.fingerprint != wanted.fingerprint:
                if not overwrite:
                    raise VoxfcError(
                        f"{self.path} holds '{scenario}' with other settings. Choose another "
                        "--out, or add --overwrite to replace it."
                    )
                path.unlink()

    def read_all(self) -> tuple[pd.DataFrame, Flags]:
        """Return every replicate in the folder, and each scenario's settings by its name."""
        frames = []
        settings: Flags = {}
        for path in sorted(self.path.glob("replicates/*/*/*.parquet")):
            table, header = read_parquet(path, StudyHeader)
            frames.append(table.to_pandas())
            settings[path.parent.parent.name] = header.settings
        return pd.concat(frames, ignore_index=True), settings

    def write_summary(self, summary: pd.DataFrame, settings: Flags) -> None:
        """Write the summary as parquet, with each scenario's settings, and as TSV."""
        header = StudyHeader(settings=settings, fingerprint=fingerprint(settings))
        write_frame(self.path / "summary.parquet", summary, header)
        write_spreadsheet(self.path / "summary.tsv", summary)


def configure(name: str, settings: StudySettings) -> Scenario:
    """Return the named scenario with the sizes, methods, effect and design of the settings.

    Raises:
        VoxfcError: If a method cannot follow the design, or a replicate would be too large.
    """
    scenario = find_scenario(name)
    sizes = {"participants", "volumes", "voxels", "min_distance"}
    scenario = replace(scenario, **settings.model_dump(include=sizes, exclude_none=True))
    if settings.method:
        scenario = replace(scenario, methods=tuple(dict.fromkeys(settings.method)))
    if settings.effect is not None:
        scenario = replace(scenario, beta=(scenario.beta[0], settings.effect, *scenario.beta[2:]))
    if settings.design:
        usable = tuple(name for name in scenario.methods if VARIANTS[name].takes_a_design)
        if refused := [name for name in settings.method if name not in usable]:
            raise VoxfcError(
                f"In a study, {some(refused)} would take every scan for an unrelated person, "
                "and so cannot be used with --design. Use latent."
            )
        given = settings.model_dump(include={"spread", "icc"}, exclude_none=True)
        scenario = replace(scenario, methods=usable, design=StudyDesign(settings.design, **given))
    scans = scenario.participants * MOST_VISITS.get(settings.design or "", 1)
    if scans * scenario.voxels * max(scenario.volumes, scenario.voxels) > MAX_VALUES:
        raise VoxfcError(
            f"A replicate of '{name}' would hold over {MAX_VALUES:,} values per region. "
            "Lower --participants, --volumes or --voxels."
        )
    return scenario


def header_of(scenario: Scenario, settings: StudySettings) -> StudyHeader:
    """Return a header with all that a replicate depends on, which leaves out its methods."""
    used = asdict(scenario) | settings.model_dump(include={"bootstrap", "plug_in", "seed"})
    del used["methods"]
    for key in ("min_distance", "lattice", "design"):  # stored studies may be older than these
        if getattr(scenario, key) == getattr(Scenario(), key):
            del used[key]
    return StudyHeader(settings=to_jsonable_python(used), fingerprint=fingerprint(used))


def run_batch(
    folder: StudyFolder, name: str, scenario: Scenario, numbers: range, settings: StudySettings
) -> None:
    """Run the replicates with these numbers, and write a batch for each of the methods."""
    methods, rows = list(scenario.methods), []
    for number in numbers:
        seed = seed_of(settings.seed, name, number)
        found = run_replicate(scenario, methods, settings.bootstrap, settings.plug_in, seed)
        rows += [{"scenario": name, "replicate": number} | vars(row) for row in found]
    header = header_of(scenario, settings).with_(replicates=len(numbers))
    for method, part in pd.DataFrame(rows).groupby("method"):
        write_frame(folder.batch_file(name, method, numbers), part, header)


def summarise_replicates(replicates: pd.DataFrame) -> pd.DataFrame:
    """Summarise how each method did over the replicates.

    Args:
        replicates: A row for each `ReplicateResult`, with its `scenario`.

    Returns:
        A row for each scenario, method and term, with its bias, standard errors, coverage and
        rejection rate. Replicates with no estimate are counted apart, as `failed`.
    """
    keys = ["scenario", "method", "term"]
    order = {name: place for place, name in enumerate([*ALL, *VARIANTS, *TERMS])}
    groups = sorted(
        replicates.groupby(keys), key=lambda g: [(order.get(k, len(order)), k) for k in g[0]]
    )
    return pd.DataFrame(
        dict(zip(keys, names, strict=True)) | _performance(g) for names, g in groups
    )


def _performance(group: pd.DataFrame) -> dict[str, float]:
    """Return the summary's columns for the replicates of one scenario, method and term."""
    done = group.dropna(subset=["estimate", "se"])
    error, count = done.estimate - done.truth, max(len(done), 1)
    coverage, rejection = (error.abs() <= done.half_width).mean(), (done.p < 0.05).mean()
    return {
        "truth": round(group.truth.mean(), 9),
        "replicates": len(done),
        "failed": len(group) - len(done),
        "bias": error.mean(),
        "bias_se": error.std() / np.sqrt(count),
        "mean_se": done.se.mean(),
        "empirical_sd": error.std(),
        "rmse": np.sqrt((error**2).mean()),
        "rmse_paper": np.hypot(error.mean(), done.se.mean()),
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
        "rejection_rate": rejection,
        "rejection_se": np.sqrt(rejection * (1 - rejection) / count),
        "mean_se_analytic": done.se_analytic.mean(),
        "mean_clipped": done.n_clipped.mean(),
        "homogeneity_warning_rate": group.homogeneity_warning.mean(),
        "seconds": group.seconds.mean(),
    }
