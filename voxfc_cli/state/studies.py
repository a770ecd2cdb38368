"""Which of a study's replicates are there already."""

from voxfc_cli.errors import VoxfcError
from voxfc_cli.state.checked import judge
from voxfc_cli.store.studies import StudyFolder, StudyHeader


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
