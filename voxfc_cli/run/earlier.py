"""What an analysis takes from earlier results: their findings, and who was in them."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.tables import bare_id
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.results import AnalysisRecord, ResultsFolder
from voxfc_cli.settings import RegressSettings

if TYPE_CHECKING:  # these bring pandas, which `extract` does without
    from voxfc_cli.analysis.replication import Earlier
    from voxfc_cli.design.matrix import Design

CENTRE = ["x_mm", "y_mm", "z_mm"]


def read_earlier(path: Path) -> "Earlier":
    """Return the findings in a results folder, or raise `VoxfcError` if it has none."""
    from voxfc_cli.analysis.replication import Earlier

    folder = ResultsFolder(path)
    if (record := folder.record()) is None:
        raise VoxfcError(
            f"--replicate: {path} has no sound analysis.json. Name a whole folder of results, such "
            "as RUN/results/default."
        )
    tables = ("significant.parquet", "regions.parquet")
    if lacking := [k for k in tables if k not in record.files or not (path / k).is_file()]:
        raise VoxfcError(f"--replicate: {path} has no {lacking[0]}. Run its regress command again.")
    findings = folder.read("significant").astype({"term": str})
    if findings.empty:
        raise VoxfcError(
            f"--replicate: {path} has no significant pair. To test pairs of your own choice, use "
            "--pairs with --alternative."
        )
    centres = folder.read("regions").set_index("roi")[CENTRE]
    return Earlier(path, record.lead.method, record.references, findings, centres)


def earlier_for(settings: RegressSettings, design: "Design") -> "Earlier | None":
    """Return the findings that --replicate names, once the design is known to have their terms."""
    if settings.replicate is None:
        return None
    earlier = read_earlier(settings.replicate)
    earlier.require_same_terms(design)
    return earlier


def _analysed(folder: ResultsFolder, record: AnalysisRecord) -> list[str]:
    """Return who was in an analysis. Records that do not say need their run folder around them."""
    if record.participants:
        return record.participants
    with suppress(VoxfcError, OSError):
        rows = folder.read("left_out")
        gone = set(rows.participant_id[rows.roi.isna() & (rows.run == "")])
        everyone = Cohort.open(folder.path.resolve().parents[1]).manifest.sites
        return [person for person in everyone if person not in gone]
    return []


def shared_people_warnings(settings: RegressSettings, people: Collection[str]) -> list[str]:
    """Warn if the pairs were chosen by an analysis that had some of these participants."""
    paths = [table.parent for table in settings.pairs_tables if table.stem == "significant"]
    if settings.replicate:
        paths.append(settings.replicate)
    warnings = []
    for folder in map(ResultsFolder, paths):
        if (record := folder.record()) is None:
            continue
        if not (before := set(map(bare_id, _analysed(folder, record)))):
            warnings.append(
                f"{folder.path} does not say who was in it. Check that nobody here was."
            )
        elif shared := [person for person in people if bare_id(person) in before]:
            warnings.append(
                f"The pairs were chosen in {folder.path}, which shares the ids of "
                f"{counted(len(shared), 'participant')} with this analysis ({some(shared, 3)}). If "
                "they are the same people, these p-values are too small and confirm nothing. Leave "
                "them out with --where or --leave-out."
            )
    return warnings


def refuse_to_replace_own_input(settings: RegressSettings, folder: ResultsFolder) -> None:
    """Raise `VoxfcError` if new results would take the place of those that choose their pairs."""
    own = {(folder.path / name).resolve() for name in ["", *folder.listed("analysis")]}
    for path in filter(None, [*settings.pairs_tables, settings.replicate]):
        if path.resolve() in own:
            raise VoxfcError(
                f"These results would replace {path}, which they are made from. Give them another "
                "--name."
            )
