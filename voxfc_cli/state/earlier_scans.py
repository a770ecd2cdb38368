"""Which scans that an earlier voxfc extracted would come out differently today."""

from functools import lru_cache
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.confounds.choice import asked_for
from voxfc_cli.inputs.confounds.compcor import COMPONENTS
from voxfc_cli.inputs.confounds.reading import read_confound_table
from voxfc_cli.inputs.images.label_images import read_label_image
from voxfc_cli.inputs.images.spaces import MNI, Placed, check_space
from voxfc_cli.inputs.scan_plans import named_files, plan_scan
from voxfc_cli.inputs.sources import is_readable
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.settings import ExtractSettings
from voxfc_cli.store.scans import ScanHeader

# Scans stored without this number are held against today's rules, one by one.
SCAN_REVISION = 1
EARLIER = "an earlier voxfc "


def now_refused(error: VoxfcError) -> str:
    return f"accepted what is now refused: {error}".rstrip(".")


def _earlier_columns(path: Path, settings: ExtractSettings) -> set[str]:
    """Those that were regressed out: CompCor's first six, and a final * as the only pattern."""
    columns, found = read_confound_table(path).columns, set()
    for text in asked_for(settings):
        if text == "acompcor":
            found |= {f"a_comp_cor_{number:02d}" for number in range(COMPONENTS)}
        elif text.endswith("*"):
            found |= {name for name in columns if name.startswith(text[:-1])}
        else:
            found.add(text)
    return found


@lru_cache(maxsize=4)
def _require_orientation(atlas: Path, _changed_at: int) -> None:
    read_label_image(atlas)


def _by_header(header: ScanHeader, settings: ExtractSettings) -> str:
    volumes = header.volumes
    if settings.filters and volumes[-1] - volumes[0] >= len(volumes):
        return "let censored volumes into the filter"
    if settings.confounds and volumes[0] == 0 and volumes[1] > 1:
        return "took the first volume's confounds from a censored one"
    if settings.center != settings.centering:
        return "took cleaned series to have kept their voxel means"
    return ""


def _by_files(scan: Scan, header: ScanHeader, settings: ExtractSettings, atlas: Placed) -> str:
    plan = plan_scan(scan, settings, atlas)
    if plan.kept.tolist() != header.volumes:
        return "kept non-steady-state volumes"
    if settings.filters and plan.tr != header.tr:
        return "filtered by another TR than the inherited sidecar's"
    table = scan.confounds if settings.confounds else None
    if table and set(plan.confounds.names) != _earlier_columns(table, settings):
        return "regressed out other CompCor or cosine columns"
    return ""


def outdated_scan(scan: Scan, header: ScanHeader, settings: ExtractSettings, atlas: Path) -> str:
    """The reason, or nothing. What needs files that are out of reach is not checked."""
    grid, reason = header.grid, _by_header(header, settings)
    try:
        if atlas.suffix.lower() in (".hdr", ".img", ".mgh", ".mgz") and is_readable(atlas):
            _require_orientation(atlas.absolute(), atlas.stat().st_mtime_ns)
        placed = Placed(atlas, grid, 0)
        if all(map(is_readable, named_files(scan, settings).values())):
            reason = reason or _by_files(scan, header, settings, placed)
        else:
            check_space(Placed(scan.bold, grid, MNI), placed)
    except VoxfcError as error:
        reason = now_refused(error)
    return reason and EARLIER + reason
