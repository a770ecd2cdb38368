"""Write a manifest that voxfc has made, and beside it the list of who is not in it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import write_bytes
from voxfc_cli.messages import say
from voxfc_cli.run.artifacts import refuse_to_replace, start_of
from voxfc_cli.spreadsheets import as_spreadsheet, write_spreadsheet

ManifestRows = Sequence[Mapping[str, object]]
EXCLUDED_COLUMNS = ["participant_id", "reason"]


def write_manifest(
    out: Path, kept: ManifestRows, excluded: ManifestRows, source: Path | None, overwrite: bool
) -> str:
    """Write a manifest and its list of exclusions, say how many rows each has, and return its text.

    Args:
        out: The manifest's file, .csv or .tsv. The list is NAME_excluded.tsv beside it.
        kept: The manifest's rows. With none, `VoxfcError` is raised.
        excluded: A 'participant_id' and a 'reason' for each exclusion.
        source: The table that the rows were made from, which `out` must not replace.
        overwrite: Whether to replace files that hold something else.
    """
    counts = Counter(row["reason"] for row in excluded)
    reasons = some(f"{n} {reason}" for reason, n in counts.items())
    if not kept:
        raise VoxfcError(f"No scan is left for {out} ({reasons}). Loosen the selection.")
    if out.suffix.lower() not in (".csv", ".tsv") or (source and out.resolve() == source.resolve()):
        raise VoxfcError(f"--out cannot be {out}. Name a .csv or .tsv file that is not an input.")
    frame = pd.DataFrame(kept).dropna(axis="columns", how="all")
    content = b"".join(as_spreadsheet(frame, out))
    if out.exists() and not overwrite and out.read_bytes() != content:
        raise VoxfcError(
            f"{out} exists with other content. Add --overwrite, or choose another --out."
        )
    listing = out.with_name(f"{out.stem}_excluded.tsv")
    heading = "\t".join(EXCLUDED_COLUMNS).encode() + b"\n"
    if listing.exists() and not overwrite and not (start_of(listing) or b"").startswith(heading):
        refuse_to_replace([listing])
    write_bytes(out, content)
    write_spreadsheet(listing, pd.DataFrame(excluded, columns=EXCLUDED_COLUMNS))
    say(
        f"manifest: {counted(len(frame), 'scan')} of "
        f"{counted(frame.participant_id.nunique(), 'participant')} in {out}."
    )
    if excluded:
        say(f"manifest: {len(excluded):,} excluded ({reasons}); {listing} lists each.")
    return content.decode()
