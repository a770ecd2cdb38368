"""The files of an analysis's tables and matrices, which are made and written a piece at a time."""

import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import pyarrow as pa
from isal import isal_zlib

from voxfc_cli.files import file_name, writing
from voxfc_cli.parallel import in_threads
from voxfc_cli.results import LongTable, Results
from voxfc_cli.run.artifacts import Artifact, as_arrow, file_crc, write_parquet
from voxfc_cli.run.columns import matrix_sidecar, table_sidecar
from voxfc_cli.run.pconn import PconnFiles, SurfaceRegions
from voxfc_cli.spreadsheets import as_spreadsheet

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


def _write_unseen(path: Path, content: bytes) -> int:
    """Write a file that is still out of sight, so needs no temporary name, and return its CRC."""
    with writing(path):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
    return isal_zlib.crc32(content)


def _piece(task: tuple[LongTable, slice]) -> tuple[pa.Table, list[bytes]]:
    """Make a piece of a table, for its parquet file and for its TSV."""
    table, parts = task
    frame = table.take(parts)
    return as_arrow(frame), list(as_spreadsheet(frame, Path("a.tsv"), heading=not parts.start))


def _write_table(
    path: Path, pieces: Iterator[tuple[pa.Table, list[bytes]]], header: Artifact
) -> tuple[list[str], dict[str, int]]:
    """Write a table's pieces to a parquet file and the TSV beside it.

    Returns:
        The table's columns, and the CRC of both files by their names.
    """
    tsv, schemas = path.with_suffix(".tsv"), []
    crcs = {path.name: 0, tsv.name: 0}

    def row_groups() -> Iterator[pa.Table]:
        with writing(tsv), tsv.open("wb") as file:
            for table, texts in pieces:
                for text in texts:
                    file.write(text)
                    crcs[tsv.name] = isal_zlib.crc32(text, crcs[tsv.name])
                schemas.append(table.schema)
                yield table.cast(schemas[0])

    write_parquet(path, row_groups(), header)
    return list(schemas[0].names), crcs | {path.name: file_crc(path)}


def write_files(
    folder: Path,
    results: Results,
    header: Artifact,
    surface: SurfaceRegions | None,
    taken: Collection[str],
    jobs: int | None,
) -> dict[str, int]:
    """Write every table and matrix with its sidecar, and return each file's CRC by its name.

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
    files, sidecars = dict[str, int](), {}
    for name, own in tasks.items():
        columns, crcs = _write_table(folder / f"{name}.parquet", islice(pieces, len(own)), header)
        files |= crcs
        sidecars[f"{name}.json"] = table_sidecar(name, columns, results.scales)
    next(pieces, None)  # which ends the threads and the progress bar

    matrices = dict(zip(matrix_files(results.matrices), results.matrices, strict=True))
    regions = list(next(iter(results.matrices.values()))().columns[1:]) if matrices else []
    pconn = PconnFiles(surface, regions) if surface and matrices else None

    def write_matrix(name: str) -> dict[str, int]:
        frame = results.matrices[matrices[name]]()
        contents = {name: b"".join(as_spreadsheet(frame, Path(name), "NaN"))}
        if pconn:
            cifti = name.removesuffix("tsv") + "pconn.nii"
            contents[cifti] = pconn.of(frame.iloc[:, 1:].to_numpy(float))
        return {own: _write_unseen(folder / own, content) for own, content in contents.items()}

    for crcs in in_threads(write_matrix, list(matrices), jobs, "matrices"):
        files |= crcs
    for name, key in matrices.items():
        sidecar = matrix_sidecar(*key, regions, results.scales[key[0]])
        sidecars[name.removesuffix("tsv") + "json"] = sidecar
    for name, sidecar in sidecars.items():
        if name not in taken:
            files[name] = _write_unseen(folder / name, sidecar.encode())
    return files
