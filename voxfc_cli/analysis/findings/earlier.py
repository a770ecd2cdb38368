"""Results that an earlier voxfc stored, as today's report reads them."""

import re

import pandas as pd

from voxfc_cli.analysis.findings.primary import choose_primary
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.store.result_records import AnalysisRecord

ENOUGH_RESAMPLES = 1000
UNCHECKED = (
    "These results were made before voxfc had disattenuated or checked latent against the "
    "correlogram. Run the regress command again; it needs no new extract or estimate-cov."
)
_WITHDRAWN_ADVICE = re.compile(r" (Use|Compare with) voxel[^.]*\.|; use voxel")


def _doubts(record: AnalysisRecord, outdated: str) -> list[str]:
    if outdated:
        return [f"Do not use these results: {outdated}. Run the regress command again."]
    resamples = record.settings.bootstrap
    return [
        f"These p-values and intervals do not allow for there being only {resamples} resamples, "
        "so they are slightly too small. Run the regress command again."
    ] * (record.revision is None and resamples < ENOUGH_RESAMPLES)


def upgrade_results(
    record: AnalysisRecord, coefficients: pd.DataFrame, outdated: str
) -> tuple[AnalysisRecord, pd.DataFrame]:
    """They gain a primary method and any doubts, and lose the advice to take `voxel` for ρ."""
    warnings = _doubts(record, outdated) + record.warnings
    if record.primary:
        return record.with_(warnings=warnings), coefficients
    upgraded = record.with_(
        primary=choose_primary(coefficients, record.terms, "auto"),
        warnings=[UNCHECKED, *(_WITHDRAWN_ADVICE.sub("", text) for text in warnings)],
        used_fits=bool(drawing_on("fits", record.settings.method)),
    )
    messages = coefficients.message.str.replace(_WITHDRAWN_ADVICE, "", regex=True)
    return upgraded, coefficients.assign(message=messages)
