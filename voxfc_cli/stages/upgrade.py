"""Reading results that an earlier voxfc stored, and telling which of them no longer hold."""

import re
from typing import TYPE_CHECKING

from voxfc_cli.errors import VoxfcError
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.settings import RegressSettings
from voxfc_cli.stages.grouping import Grouping
from voxfc_cli.stages.outdated import EARLIER, now_refused
from voxfc_cli.store.artifacts import Header

if TYPE_CHECKING:
    import pandas as pd

# Results stored without this number took the bootstrap's covariance as exact.
RESULTS_REVISION = 1
ENOUGH_RESAMPLES = 1000
EARLIER_DEFAULT_METHODS = ["latent", "voxel", "roi-mean"]
UNCHECKED = (
    "These results were made before voxfc had disattenuated or checked latent against the "
    "correlogram. Run the regress command again; it needs no new extract or estimate-cov."
)
_WITHDRAWN_ADVICE = re.compile(r" (Use|Compare with) voxel[^.]*\.|; use voxel")


def as_asked_today(stored: Header) -> Header:
    """Stored settings, with the earlier default methods standing for today's."""
    if "primary" in stored or stored["method"] != EARLIER_DEFAULT_METHODS:
        return stored
    return stored | {"method": list(RegressSettings.model_fields["method"].default)}


def with_added_method(stored: Header, methods: list[str]) -> Header:
    """Stored settings, where adding `disattenuated` to earlier results counts as no change."""
    others = [name for name in methods if name != "disattenuated"]
    is_added = "primary" not in stored and others == stored["method"]
    return stored | {"method": methods} if is_added else stored


def _changed_design(grouping: Grouping, settings: RegressSettings, record: Header) -> str:
    from voxfc_cli.inputs.design import build_design
    from voxfc_cli.inputs.notation import with_powers

    covariates = grouping.covariates(settings.covariates)
    design = build_design(settings, covariates, list(grouping.participants))
    sources = [rows for rows in (covariates.own, covariates.extra) if rows]
    changes = {
        "dropped a power from the formula": with_powers(settings.formula) != settings.formula,
        "took the bootstrap's covariance as exact in joint tests": bool(design.joint),
        "used covariates of sessions or runs that are not analysed": any(
            rows.has_other_values(name) for rows in sources for name in design.columns
        ),
        "did not use the sites of --covariates": not (
            design.sites.items() <= grouping.cohort.manifest.sites.items()
        ),
        "counted the sites of people who were left out": design.n_sites != record["n_sites"],
    }
    return next((reason for reason, holds in changes.items() if holds), "")


def outdated_results(grouping: Grouping, settings: RegressSettings, record: Header) -> str:
    """Why results whose inputs are unchanged are wrong all the same, or nothing."""
    if "revision" in record:
        return ""
    if settings.covariates and not settings.covariates.exists():
        return ""  # the run has moved away from its table, so its design cannot be made again
    try:
        reason = _changed_design(grouping, settings, record)
    except VoxfcError as error:
        reason = now_refused(error)
    return reason and EARLIER + reason


def _doubts(record: Header, outdated: str) -> list[str]:
    if outdated:
        return [f"Do not use these results: {outdated}. Run the regress command again."]
    resamples = record["settings"]["bootstrap"]
    return [
        f"These p-values and intervals do not allow for there being only {resamples} resamples, "
        "so they are slightly too small. Run the regress command again."
    ] * ("revision" not in record and resamples < ENOUGH_RESAMPLES)


def upgrade_results(
    record: Header, coefficients: "pd.DataFrame", outdated: str
) -> tuple[Header, "pd.DataFrame"]:
    """Results as the report reads them, less any advice to take `voxel` for ρ."""
    record = record | {"warnings": _doubts(record, outdated) + record["warnings"]}
    if "primary" in record:
        return record, coefficients
    from voxfc_cli.stages.primary import choose_primary

    added = {
        "primary": choose_primary(coefficients, record["terms"], "auto"),
        "warnings": [UNCHECKED, *(_WITHDRAWN_ADVICE.sub("", text) for text in record["warnings"])],
        "used_fits": bool(drawing_on("fits", record["settings"]["method"])),
        "misfits": [],
    }
    messages = coefficients.message.str.replace(_WITHDRAWN_ADVICE, "", regex=True)
    return record | added, coefficients.assign(message=messages)
