"""What the shards of `regress` have fitted, kept until a call without --shard gathers it.

A shard writes one file, whole or not at all, with a row group for each pass over its pairs. The
folder's name holds a hash of the settings, so shards of two analyses never replace each other.
"""

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from voxfc_cli import __version__
from voxfc_cli.errors import command, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.glm.passes import Passes, PassResult
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import (
    Artifact,
    Checked,
    Damaged,
    intact_header,
    judge,
    not_done,
    open_parquet,
    write_parquet,
)
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.provenance import stored_settings
from voxfc_cli.run.results import Provenance, StoredSettings
from voxfc_cli.settings import RegressSettings

BYTES_PER_ROW = 1 << 20
FILE_NAME = re.compile(r"([1-9]\d*)-of-([1-9]\d*)\.parquet")


class ShardHeader(Artifact):
    """The header of one shard's file."""

    settings: StoredSettings
    fingerprint: str  # of the settings and the values that went in, as the results have it
    software: str  # a hash of the versions that decide the numbers, and the random draws
    places: tuple[int, int]  # of its first pair, and of the one after its last
    passes: list[str]  # the name of each row group's


def _software(made_from: Provenance) -> str:
    return fingerprint(__version__, made_from.revision, made_from.versions["numpy"])


def packed(result: PassResult) -> pa.Table:
    """Return a pass's result as a row group, which holds the bytes of an .npz file."""
    np.savez(file := io.BytesIO(), **dict(result.as_arrays()))  # type: ignore[arg-type]
    content = file.getbuffer()
    starts = range(0, len(content), BYTES_PER_ROW)
    return pa.table({"npz": [bytes(content[k : k + BYTES_PER_ROW]) for k in starts]})


def _unpacked(table: pa.Table) -> PassResult:
    with np.load(io.BytesIO(b"".join(table["npz"].to_pylist())), allow_pickle=False) as arrays:
        return PassResult.from_arrays(arrays.items())


@dataclass(frozen=True)
class ShardFiles:
    """The shards of the analysis that has these settings."""

    run: RunFolder
    settings: RegressSettings

    @property
    def folder(self) -> Path:
        """The folder of their files."""
        flags = stored_settings(self.settings, self.run).model_dump(mode="json")
        return self.run.shards_folder(self.settings.name) / fingerprint(flags)

    def path(self, index: int, count: int) -> Path:
        """Return the file of shard `index` of `count`."""
        return self.folder / f"{index}-of-{count}.parquet"

    def command(self, index: int, count: int) -> str:
        """Return the command that does one shard."""
        flags = *self.settings.flags(), "--shard", f"{index}/{count}"
        return command("regress", self.run.path, *flags)

    def _files(self) -> dict[Path, int]:
        """Return the files that there are, each with its number of shards."""
        names = ((path, FILE_NAME.fullmatch(path.name)) for path in self.folder.glob("*.parquet"))
        return {path: int(parts[2]) for path, parts in names if parts}

    def judge(
        self, index: int, count: int, made_from: Provenance | str, verify: bool = False
    ) -> Checked[ShardHeader]:
        """Judge a shard against what the analysis is made from now, or why it cannot be made."""

        def why_stale(header: ShardHeader) -> str:
            if isinstance(made_from, str):
                return made_from
            if header.fingerprint != made_from.fingerprint:
                return "the scans, fits or covariates have changed since"
            is_same = header.software == _software(made_from)
            return "" if is_same else "it was made with another version of voxfc or numpy"

        missing = "it has not been run, is still running, or was killed"
        return judge(self.path(index, count), ShardHeader, why_stale, verify, missing)

    def judge_all(
        self, made_from: Provenance | str, verify: bool = False
    ) -> dict[int, Checked[ShardHeader]]:
        """Judge every shard, by its number, of the division that is nearest to done, if any."""
        divisions = [
            {k: self.judge(k, count, made_from, verify) for k in range(1, count + 1)}
            for count in sorted(set(self._files().values()))
        ]
        return min(divisions, key=lambda own: len(not_done(own)) / len(own), default={})

    def write(
        self,
        index: int,
        count: int,
        made_from: Provenance,
        span: range,
        passes: dict[str, pa.Table],
    ) -> None:
        """Store a shard's passes, each as `packed` gives it, over the pairs at these places."""
        header = ShardHeader(
            settings=made_from.settings,
            fingerprint=made_from.fingerprint,
            software=_software(made_from),
            places=(span.start, span.stop),
            passes=list(passes),
        )
        groups = list(passes.values()) or [pa.table({"npz": [b""]})]
        write_parquet(self.path(index, count), groups, header, plain=True)

    def gathering(
        self, shards: dict[int, Checked[ShardHeader]], made_from: Provenance, spans: list[range]
    ) -> Passes:
        """Name the shards that cannot be used, and return passes that take what the others hold.

        Args:
            shards: From `judge_all`.
            made_from: What the analysis is made from.
            spans: The places of each shard's pairs.
        """
        count, usable = len(shards), {}
        for (index, found), span in zip(shards.items(), spans, strict=True):
            if found.is_done:
                usable[span] = index
            elif len(span):
                warn(
                    f"Shard {index}/{count} is {found.state}: {found.reason}. Its "
                    f"{counted(len(span), 'pair')} will be fitted here."
                )
        say(f"regress: gathering {count - len(not_done(shards)):,} of {counted(count, 'shard')}.")

        def stored(name: str, span: range) -> PassResult | None:
            if span not in usable:
                return None
            path = self.path(usable[span], count)
            with suppress(Damaged, FileNotFoundError), open_parquet(path, ShardHeader) as opened:
                file, header = opened
                is_same = header.fingerprint == made_from.fingerprint
                if is_same and header.places == (span.start, span.stop):
                    if name not in header.passes:
                        return None
                    return _unpacked(file.read_row_group(header.passes.index(name)))
            warn(
                f"Shard {usable.pop(span)}/{count} is damaged, or was replaced while it was being "
                f"gathered. Its {counted(len(span), 'pair')} will be fitted here."
            )
            return None

        return Passes(spans, stored)

    def delete(self) -> None:
        """Delete the files, which are of no use once there are results."""
        for path in self._files():
            path.unlink(missing_ok=True)
        for folder in (self.folder, *self.folder.parents[:2]):
            with suppress(OSError):  # it holds other files
                folder.rmdir()


def waiting_shards(run: RunFolder, name: str) -> dict[Path, ShardHeader]:
    """Return each folder of shards that have this --name, with the header of one of its files."""
    found = {}
    for folder in sorted(run.shards_folder(name).glob("*/")):
        paths = (path for path in sorted(folder.iterdir()) if FILE_NAME.fullmatch(path.name))
        if header := next(filter(None, (intact_header(path, ShardHeader) for path in paths)), None):
            found[folder] = header
    return found
