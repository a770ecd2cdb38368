"""Results that an earlier voxfc stored: what they asked for, and which of them no longer hold."""

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.tables.manifest import Manifest
from voxfc_cli.settings import RegressSettings
from voxfc_cli.state.earlier_scans import EARLIER, now_refused
from voxfc_cli.store.result_records import AnalysisRecord

# Results with no number took the bootstrap's covariance as exact. Those with 1 are right, but
# may come from a later manifest than the run's copy of it.
RESULTS_REVISION = 2
EARLIER_DEFAULT_METHODS = ("latent", "voxel", "roi-mean")


def _had_no_primary(stored: RegressSettings) -> bool:
    return "primary" not in stored.model_fields_set


def as_asked_today(stored: RegressSettings) -> RegressSettings:
    """Stored settings, with the earlier default methods standing for today's."""
    if not (_had_no_primary(stored) and stored.method == EARLIER_DEFAULT_METHODS):
        return stored
    return stored.model_copy(update={"method": RegressSettings.model_fields["method"].default})


def with_added_method(stored: RegressSettings, methods: tuple[str, ...]) -> RegressSettings:
    """Stored settings, where adding `disattenuated` to earlier results counts as no change."""
    others = tuple(name for name in methods if name != "disattenuated")
    is_added = _had_no_primary(stored) and others == stored.method
    return stored.model_copy(update={"method": methods}) if is_added else stored


def _changed_design(manifest: Manifest, settings: RegressSettings, record: AnalysisRecord) -> str:
    from voxfc_cli.inputs.design.matrix import build_design
    from voxfc_cli.inputs.design.notation import with_powers

    leave_out = record.covariance_settings.leave_out
    covariates = Covariates.read(manifest, settings.covariates, leave_out)
    design = build_design(settings, covariates)
    changes = {
        "dropped a power from the formula": with_powers(settings.formula) != settings.formula,
        "took the bootstrap's covariance as exact in joint tests": bool(design.joint),
        "used covariates of sessions or runs that are not analysed": any(
            rows.has_other_values(name) for rows in covariates.sources for name in design.columns
        ),
        "did not use the sites of --covariates": not (
            design.sites.items() <= manifest.sites.items()
        ),
        "counted the sites of people who were left out": design.n_sites != record.n_sites,
    }
    return next((reason for reason, holds in changes.items() if holds), "")


def outdated_results(manifest: Manifest, settings: RegressSettings, record: AnalysisRecord) -> str:
    """Why results whose inputs are unchanged are wrong all the same, or nothing."""
    if record.revision:
        return ""
    if settings.covariates and not settings.covariates.exists():
        return ""  # the run has moved away from its table, so its design cannot be made again
    try:
        reason = _changed_design(manifest, settings, record)
    except VoxfcError as error:
        reason = now_refused(error)
    return reason and EARLIER + reason
