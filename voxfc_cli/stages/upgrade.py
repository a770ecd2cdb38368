"""Reading results that were stored before there was a primary method."""

import re
from typing import TYPE_CHECKING

from voxfc_cli.model.methods import drawing_on
from voxfc_cli.settings import RegressSettings
from voxfc_cli.store.artifacts import Header

if TYPE_CHECKING:
    import pandas as pd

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


def upgrade_results(record: Header, coefficients: "pd.DataFrame") -> tuple[Header, "pd.DataFrame"]:
    """Results as the report reads them, less any advice to take `voxel` for ρ."""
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
