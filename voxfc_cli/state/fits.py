"""Whether Step 1's fits, its tables and the pair statistics answer to what they are made from."""

from pathlib import Path

from voxfc_cli.files import fingerprint
from voxfc_cli.settings import CovarianceSettings
from voxfc_cli.state.checked import Checked, judge
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.fits import FitHeader
from voxfc_cli.store.pairs import PairsHeader
from voxfc_cli.store.run import RunFolder, TablesHeader

# Fits stored without this number come from a search that could end anywhere along a ridge.
FIT_REVISION = 1

Fits = dict[Unit, FitHeader]


def _needs_new_search(header: FitHeader) -> bool:
    """An early fit that failed, or whose field is so like the signal that λ² is arbitrary."""
    fit = header.fit
    if header.revision or not fit.has_parameters:
        return False
    return fit.status == "not_converged" or (fit.phi < 0.05 and fit.psi_mm > 300)


def check_fit(run: RunFolder, unit: Unit, verify: bool) -> Checked[FitHeader]:
    def why_stale(header: FitHeader) -> str:
        if header.fingerprint != unit.fingerprint:
            same_people = header.scans == [scan.name for scan in unit.scans]
            return "its scans or settings changed" if same_people else "its group's scans changed"
        return "an earlier voxfc stopped on a ridge of the likelihood" * _needs_new_search(header)

    path = run.fit_file(unit.group, unit.roi)
    found = judge(path, FitHeader, why_stale, verify, "not fitted yet")
    if found.is_done and found.record.fit.status == "not_converged":
        return Checked("failed", "the fit did not converge", found.record)
    return found


def tables_header(
    grouping: Grouping, settings: CovarianceSettings, fits: Fits, expected: int
) -> TablesHeader:
    """That of Step 1's tables, when they hold these of the `expected` number of fits."""
    scans = (
        scan for group in dict.fromkeys(u.group for u in fits) for scan in grouping.groups[group]
    )
    headers = (grouping.headers[scan.name] for scan in scans)
    made_from = fingerprint(
        [(unit.name, unit.fingerprint, grouping.names[unit.roi]) for unit in fits],
        [(header.scan, header.fingerprint, header.valid) for header in headers],
    )
    return TablesHeader(settings=settings, fingerprint=made_from, complete=len(fits) == expected)


def check_tables(run: RunFolder, expected: TablesHeader) -> dict[Path, Checked[TablesHeader]]:
    """They are small, so every page is always read."""

    def why_stale(header: TablesHeader) -> str:
        return "it lists other fits than the run has" * (header.as_json() != expected.as_json())

    return {path: judge(path, TablesHeader, why_stale, True) for path in run.step_one_tables}


def check_pairs(path: Path, made_from: str) -> Checked[PairsHeader]:
    return judge(path, PairsHeader, lambda h: "its inputs changed" * (h.fingerprint != made_from))
