"""The files of an analysis's tables and matrices, which are made and written a piece at a time."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa

from voxfc_cli.files import file_name, writing
from voxfc_cli.parallel import in_threads
from voxfc_cli.results import LongTable, Results
from voxfc_cli.run.artifacts import Artifact, as_arrow, write_parquet
from voxfc_cli.run.columns import matrix_sidecar, table_sidecar
from voxfc_cli.run.pconn import PconnFiles, SurfaceRegions
from voxfc_cli.spreadsheets import as_spreadsheet, write_spreadsheet

ROWS_AT_ONCE = 40_000  # which is also a row group of the parquet file


def matrix_files(keys: Collection[tuple[str, ...]]) -> list[str]:
    """Return a readable file name for each matrix, with a hash if it would be long or shared."""
    names = [" ".join(key) for key in keys]
    stems = [re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_") for name in names]
    folded, files = [stem.lower() for stem in stems], []
    for name, stem in zip(names, stems, strict=True):
        is_clear = folded.count(stem.lower()) == 1 and len(stem) < 100
        files.append(f"matrices/{stem if is_clear else file_name(name)}.tsv")
    return files


def _write_unseen(path: Path, content: bytes) -> None:
    """Write a file in a folder that is still out of sight, and so needs no temporary name."""
    with writing(path):
        path.write_bytes(content)


def _piece(task: tuple[LongTable, slice]) -> tuple[pa.Table, list[bytes]]:
    """Make a piece of a table, for its parquet file and for its TSV."""
    table, parts = task
    frame = table.take(parts)
    return as_arrow(frame), list(as_spreadsheet(frame, Path("a.tsv"), heading=not parts.start))


def _write_table(
    path: Path, pieces: Iterator[tuple[pa.Table, list[bytes]]], header: Artifact
) -> list[str]:
    """Write a table's pieces to a parquet file and the TSV beside it, and return its columns."""
    tsv, schemas = path.with_suffix(".tsv"), []

    def row_groups() -> Iterator[pa.Table]:
        with writing(tsv), tsv.open("wb") as file:
            for table, lines in pieces:
                file.writelines(lines)
                schemas.append(table.schema)
                yield table.cast(schemas[0])

    write_parquet(path, row_groups(), header)
    return list(schemas[0].names)


def write_files(
    folder: Path,
    results: Results,
    header: Artifact,
    surface: SurfaceRegions | None,
    taken: Collection[str],
    jobs: int | None,
) -> list[str]:
    """Write every table and matrix with its sidecar, and return the files' names.

    Args:
        folder: A new folder that is out of sight.
        results: The tables and matrices.
        header: That of each parquet file.
        surface: For a surface run, where the regions lie, for the CIFTI matrices.
        taken: The names that someone else's files have. A sidecar of such a name is left out.
        jobs: Threads, or None for all the CPUs.
    """
    with writing(folder):
        folder.mkdir(parents=True)
    tasks = {k: [(v, own) for own in v.pieces(ROWS_AT_ONCE)] for k, v in results.tables.items()}
    pieces = in_threads(_piece, [task for own in tasks.values() for task in own], jobs, "tables")
    names, sidecars = [], {}
    for name, own in tasks.items():
        columns = _write_table(folder / f"{name}.parquet", islice(pieces, len(own)), header)
        names += [f"{name}.parquet", f"{name}.tsv"]
        sidecars[f"{name}.json"] = partial(table_sidecar, name, columns, results.scales)
    next(pieces, None)  # which ends the threads and the progress bar

    matrices = dict(zip(matrix_files(results.matrices), results.matrices, strict=True))
    regions = [] if not matrices else list(next(iter(results.matrices.values()))().columns[1:])
    pconn = PconnFiles(surface, regions) if surface and matrices else None

    def write_matrix(name: str) -> list[str]:
        frame, cifti = results.matrices[matrices[name]](), name.removesuffix("tsv") + "pconn.nii"
        write_spreadsheet(folder / name, frame, "NaN")
        if pconn is None:
            return [name]
        _write_unseen(folder / cifti, pconn.of(frame.iloc[:, 1:].to_numpy(float)))
        return [name, cifti]

    for written in in_threads(write_matrix, list(matrices), jobs, "matrices"):
        names += written
    for name, key in matrices.items():
        sidecar = partial(matrix_sidecar, *key, regions, results.scales[key[0]])
        sidecars[name.removesuffix("tsv") + "json"] = sidecar
    for name, sidecar in sidecars.items():
        if name not in taken:
            _write_unseen(folder / name, sidecar().encode())
            names.append(name)
    return names
