"""What the later stages refuse as too large, each from sizes alone."""

from collections.abc import Collection, Mapping

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import MAX_REFIT_PAIRS
from voxfc_cli.state.grouping import CannotFit

MAX_ROWS = 14_000_000
MAX_FIT_VALUES = 1_000_000_000


def require_few_enough_pairs(count: int, methods: Collection[str], questions: int) -> None:
    if count > MAX_REFIT_PAIRS and (slow := [m for m in methods if METHODS[m].reads_voxels]):
        raise VoxfcError(
            f"{slow[0]} refits both regions for each pair, so it takes at most {MAX_REFIT_PAIRS} "
            f"pairs, not {count:,}. Choose some with --pair."
        )
    if count * len(methods) * questions > MAX_ROWS:
        raise VoxfcError(
            f"{count:,} pairs would give over {MAX_ROWS:,} rows of results. Choose fewer with "
            "--seed-roi or --pair, or one --method at a time."
        )


def require_small_fits(values: Mapping[str, int]) -> None:
    """`values` is each fit's voxels times its volumes, by its name."""
    if large := [name for name, count in values.items() if count > MAX_FIT_VALUES]:
        raise CannotFit(
            f"The fit {some(large, 3)} would hold over {MAX_FIT_VALUES:,} values. Use smaller "
            "groups (--group-by), or extract with --window."
        )


def require_own_fits_to_shrink(signal: str, own_fits: bool) -> None:
    if signal == "shrunk" and not own_fits:
        raise VoxfcError(
            "--signal shrunk works on participants' own fits. Add --group-by participant."
        )
