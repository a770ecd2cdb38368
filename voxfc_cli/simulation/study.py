"""A study's folder: replicates in small batches, so that a study resumes, and their summary.

Which of a study's replicates are there already.

A study's scenarios as its settings shape them, and their replicates in batches.

How each method did over a study's replicates.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic_core import to_jsonable_python

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint, seed_of
from voxfc_cli.run.artifacts import (
    Artifact,
    Flags,
    intact_header,
    is_foreign,
    judge,
    read_parquet,
    start_of,
    write_parquet,
)
from voxfc_cli.settings import StudySettings
from voxfc_cli.simulation.designs import MOST_VISITS, StudyDesign
from voxfc_cli.simulation.replicate import VARIANTS, run_replicate
from voxfc_cli.simulation.scenarios import ALL, TERMS, Scenario, find_scenario
from voxfc_cli.spreadsheets import write_spreadsheet


class StudyHeader(Artifact):
    settings: Flags  # of one scenario; in the summary, of each by its name
    fingerprint: str
    replicates: int = 0  # in a batch


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @property
    def summary_file(self) -> Path:
        return self.path / "summary.parquet"

    def figure_file(self, term: str) -> Path:
        return self.path / "figures" / f"{term}.png"

    def batch_file(self, scenario: str, method: str, batch: int) -> Path:
        return self.path / "replicates" / scenario / method / f"{batch:05d}.parquet"

    def foreign_files(self, terms: Iterable[str]) -> list[Path]:
        """What has the name of a study's summary or figures, and came from elsewhere."""
        has_study, table = (
            (self.path / "replicates").is_dir(),
            self.summary_file.with_suffix(".tsv"),
        )
        marks = {table: b"scenario\tmethod\tterm\t"}
        marks |= {self.figure_file(term): b"Matplotlib" for term in terms}
        return [self.summary_file] * is_foreign(self.summary_file) + [
            path
            for path, mark in marks.items()
            if path.exists() and not (has_study and mark in (start_of(path) or b""))
        ]

    def headers(self, scenario: str) -> dict[Path, StudyHeader]:
        """The header of each undamaged batch of a scenario, by its file."""
        paths = sorted((self.path / "replicates" / scenario).glob("*/*.parquet"))
        return {path: header for path in paths if (header := intact_header(path, StudyHeader))}

    def write_batch(self, rows: pd.DataFrame, batch: int, header: StudyHeader) -> None:
        path = self.batch_file(rows.scenario.iloc[0], rows.method.iloc[0], batch)
        write_parquet(path, [pa.Table.from_pandas(rows, preserve_index=False)], header)

    def read_all(self) -> tuple[pd.DataFrame, Flags]:
        """Every replicate in the folder, and each scenario's settings."""
        frames = []
        settings: Flags = {}
        for path in sorted(self.path.glob("replicates/*/*/*.parquet")):
            table, header = read_parquet(path, StudyHeader)
            frames.append(table.to_pandas())
            settings[path.parent.parent.name] = header.settings
        return pd.concat(frames, ignore_index=True), settings

    def write_summary(self, summary: pd.DataFrame, header: StudyHeader) -> None:
        table = pa.Table.from_pandas(summary, preserve_index=False)
        write_parquet(self.summary_file, [table], header)
        write_spreadsheet(self.summary_file.with_suffix(".tsv"), summary)


def clear_other_settings(
    folder: StudyFolder, name: str, wanted: StudyHeader, overwrite: bool
) -> None:
    """Delete a scenario's batches that had other settings, or refuse to."""
    for path, stored in folder.headers(name).items():
        if stored.fingerprint != wanted.fingerprint:
            if not overwrite:
                raise VoxfcError(
                    f"{folder.path} holds '{name}' with other settings. Choose another --out, or "
                    "add --overwrite to replace it."
                )
            path.unlink()


def has_batch(folder: StudyFolder, name: str, method: str, batch: int, replicates: int) -> bool:
    def why_stale(header: StudyHeader) -> str:
        return "it has fewer replicates" * (header.replicates < replicates)

    return judge(folder.batch_file(name, method, batch), StudyHeader, why_stale, True).is_done


BATCH = 10
MAX_VALUES = 200_000_000


def configure(name: str, settings: StudySettings) -> Scenario:
    scenario = find_scenario(name)
    sizes = settings.model_dump(
        include={"participants", "volumes", "voxels", "min_distance"}, exclude_none=True
    )
    scenario = replace(
        scenario, **sizes, methods=tuple(dict.fromkeys(settings.method)) or scenario.methods
    )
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
    """What a replicate depends on, which is not the methods that it is given to."""
    used = asdict(scenario) | settings.model_dump(include={"bootstrap", "plug_in", "seed"})
    del used["methods"]
    for key in ("min_distance", "lattice", "design"):  # stored studies may be older than these
        if getattr(scenario, key) == getattr(Scenario(), key):
            del used[key]
    return StudyHeader(settings=to_jsonable_python(used), fingerprint=fingerprint(used))


def run_batch(
    folder: StudyFolder, name: str, scenario: Scenario, numbers: range, settings: StudySettings
) -> None:
    methods, rows = list(scenario.methods), []
    for number in numbers:
        seed = seed_of(settings.seed, name, number)
        found = run_replicate(scenario, methods, settings.bootstrap, settings.plug_in, seed)
        rows += [{"scenario": name, "replicate": number} | vars(row) for row in found]
    header = header_of(scenario, settings).with_(replicates=len(numbers))
    for _, part in pd.DataFrame(rows).groupby("method"):
        folder.write_batch(part, numbers.start // BATCH, header)


def summarise_replicates(replicates: pd.DataFrame) -> pd.DataFrame:
    """One row per scenario, method and term. Replicates with no estimate are counted apart."""
    keys = ["scenario", "method", "term"]
    order = {name: place for place, name in enumerate([*ALL, *VARIANTS, *TERMS])}
    groups = sorted(
        replicates.groupby(keys), key=lambda g: [(order.get(k, len(order)), k) for k in g[0]]
    )
    return pd.DataFrame(dict(zip(keys, names, strict=True)) | _describe(g) for names, g in groups)


def _describe(group: pd.DataFrame) -> dict[str, float]:
    done = group.dropna(subset=["estimate", "se"])
    error, count = done.estimate - done.truth, max(len(done), 1)
    coverage, rejection = (error.abs() <= done.half_width).mean(), (done.p < 0.05).mean()
    return {
        "truth": group.truth.iloc[0],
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
