"""The run folder's dataset_description.json, by which BIDS tools know what made it."""

import json
import os

from voxfc_cli import __version__
from voxfc_cli.files import write_text
from voxfc_cli.store.run import RunFolder

DESCRIPTION = {
    "Name": "Covariate effects on functional connectivity",
    "BIDSVersion": "1.10.0",
    "DatasetType": "derivative",
    "GeneratedBy": [
        {
            "Name": "voxfc",
            "Version": __version__,
            "Description": "run.json and each results/*/analysis.json have the settings.",
        }
    ],
    "HowToAcknowledge": "Each results/*/report.html ends with its methods and references.",
}


def describe_run(run: RunFolder) -> None:
    """One that is there stays, since people add their authors and licence to it."""
    if not os.path.lexists(path := run.path / "dataset_description.json"):
        write_text(path, json.dumps(DESCRIPTION, indent=1) + "\n", keep_existing=True)
