"""`fetch`: download ABIDE's phenotype table, a manifest's scans, atlases and meshes."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from threading import Event
from urllib.parse import quote

from voxfc_cli.errors import VoxfcError, WorkFailed, counted
from voxfc_cli.files import keep_as
from voxfc_cli.inputs.atlases.schaefer import SCHAEFER, Schaefer, fetch_schaefer
from voxfc_cli.inputs.atlases.templates import TEMPLATES, find_files, mesh_cache_folder
from voxfc_cli.inputs.datasets.abide import (
    PAPER_STRATEGY,
    TABLE_NAME,
    agreed_strategy,
    file_id_in,
    server_path,
)
from voxfc_cli.inputs.datasets.download import download
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.region_series import open_series
from voxfc_cli.inputs.manifest import read_manifest, scan_column
from voxfc_cli.inputs.sources import is_pointer, locate, passes_check
from voxfc_cli.inputs.tables import read_table
from voxfc_cli.messages import progress, say, warn
from voxfc_cli.settings import FetchSettings

Check = Callable[[Path], object]  # raises VoxfcError if a file is not what it should be
WantedFile = tuple[str, Path, Check]  # its URL, where it belongs, and its check


def _check_scan(path: Path) -> None:
    open_image(path).require_whole(checksum=True)


def _check_table(path: Path) -> None:
    read_table(path, ("file_id",))


def _make_way(path: Path, check: Check) -> None:
    """Move aside a file that failed its check, unless it is a link or a pointer.

    Downloads appear whole, so such a file is not as voxfc wrote it, and is not deleted.
    """
    if path.is_symlink() or (path.exists() and is_pointer(path)):
        check(path)  # which says what keeps the data, and how to get them
    elif path.exists():
        warn(f"{path} cannot be used, and is kept as {keep_as(path, 'unreadable').name}.")


def _url(root: str, name: str) -> str:
    return f"{root.rstrip('/')}/{quote(name)}"


def _meshes(settings: FetchSettings) -> Iterator[WantedFile]:
    """Yield the meshes asked for. Sound ones that nilearn or TemplateFlow has stay in place."""
    for template in (TEMPLATES[name] for name in dict.fromkeys(settings.surface)):
        for side in (0, 1):
            names, paths = template.files(side), find_files(template, side)
            if not paths or not all(passes_check(path, template.read) for path in paths):
                paths = [mesh_cache_folder() / name for name in names]
            for name, path in zip(names, paths, strict=True):
                yield _url(settings.surface_url, name), path, template.read


def _atlases(settings: FetchSettings) -> list[Schaefer]:
    """Return the atlases that are asked for, or the usual one unless only meshes are."""
    names = settings.atlas
    if not names and not settings.no_atlas and (settings.atlas_url or not settings.surface):
        names = (SCHAEFER,)
    return list(dict.fromkeys(map(Schaefer.named, names)))


def _abide_files(manifest: Path | None, settings: FetchSettings) -> Iterator[WantedFile]:
    """Yield the phenotype table if it is asked for, and each scan of the manifest."""
    if settings.data:
        yield _url(settings.base_url, TABLE_NAME), settings.data / TABLE_NAME, _check_table
    if manifest is None:
        return
    table = read_manifest(manifest).table
    column = scan_column(table.columns)
    for row in table.rows():
        path = locate(row[column], manifest.parent)
        if (named := file_id_in(path)) is None:
            raise VoxfcError(
                f"{manifest} names {path.name}, which is no ABIDE scan. "
                "Make it with `voxfc manifest abide`."
            )
        own = row.get("strategy")
        source = str(manifest) if own else "--strategy"
        strategy = agreed_strategy(path.parent, own or settings.strategy, source) or PAPER_STRATEGY
        check = _check_scan if column == "bold" else open_series
        yield _url(settings.base_url, server_path(strategy, *named)), path, check


def fetch(manifest: Path | None, settings: FetchSettings) -> None:
    """Download what is missing or damaged, and raise `WorkFailed` if some of it cannot be had."""
    atlases = _atlases(settings)
    wanted = [*_abide_files(manifest, settings), *_meshes(settings)]
    failures, stop, downloaded = [], Event(), 0

    def get(url: str, path: Path, check: Check) -> bool:
        """Download a file unless it is there and sound, and return whether it was needed."""
        if is_needed := not passes_check(path, check):
            _make_way(path, check)
            download(url, path, check, settings.retries, stop)
        return is_needed

    with ThreadPoolExecutor(settings.jobs) as pool:
        futures = [pool.submit(get, *file) for file in wanted]
        try:
            for future in progress(as_completed(futures), len(futures), "fetch"):
                try:
                    downloaded += future.result()
                except VoxfcError as error:
                    failures.append(str(error))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    if wanted:
        there = len(wanted) - downloaded - len(failures)
        say(f"fetch: {counted(downloaded, 'file')} downloaded, {there:,} already there.")
    for atlas in atlases:
        try:
            say(f"fetch: the atlas is {fetch_schaefer(atlas, settings.atlas_url)}.")
        except VoxfcError as error:
            failures.append(str(error))
    if failures:
        heading = f"{counted(len(failures), 'download')} failed; a rerun resumes:"
        raise WorkFailed("\n  ".join([heading, *sorted(failures)]))
