"""Read a config file, which holds the settings of every stage in TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.sources import locate, read_text
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.settings import (
    SCHAEFER_NAME,
    CovarianceSettings,
    ExtractSettings,
    RegressSettings,
    Settings,
    SlurmSettings,
    as_pairs_table,
    as_table,
    is_table,
    names_networks,
    validated,
)


class Config(Settings):
    """The content of a config file: where the inputs and outputs are, and each stage's settings.

    Attributes:
        manifest: The table of scans.
        out: The run folder.
        truth: A simulated cohort's truth.json, to print beside the estimates.
        jobs: How many processes to use.
    """

    manifest: Path
    out: Path
    truth: Path | None = None
    jobs: int | None = Field(None, ge=1)
    extract: ExtractSettings = ExtractSettings()
    estimate_cov: CovarianceSettings = CovarianceSettings()
    regress: RegressSettings
    slurm: SlurmSettings = SlurmSettings()


def _fold_keys(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the content with its keys normalised, since they may be in any case or like flags."""
    folded = {}
    for key, value in content.items():
        if column_name(key) in folded:
            raise VoxfcError(f"{path} sets '{key}' twice, in different spellings. Keep one.")
        folded[column_name(key)] = _fold_keys(value, path) if isinstance(value, dict) else value
    return folded


def _parse(path: Path) -> dict[str, Any]:
    """Return a TOML file's content, or raise `VoxfcError` with advice for the faulty line."""
    text = read_text(path).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        remedies = (
            ("[“”‘’„]", "Use straight quotes."),
            (r"\\", "Write paths with / or in single quotes."),
            (r"\d,\d", "Write numbers with a decimal point."),
            ("", 'Write key = "text", key = 1.5, key = true or key = ["a", "b"].'),
        )
        remedy = next(advice for pattern, advice in remedies if re.search(pattern, line))
        raise VoxfcError(f"{path} is not valid TOML: {error}. {remedy}") from None


def _is_path(key: str, text: str) -> bool:
    """Return whether a setting's text names a file, and not something that voxfc has built in."""
    if key == "networks":
        return is_table(text)
    if key == "pairs":
        return not names_networks(text)
    if key == "labels":
        return text.casefold() != "none"
    return not (key == "atlas" and SCHAEFER_NAME.fullmatch(text))


def _located(config: Path, key: str, value: object) -> object:
    """Return a setting with its paths taken relative to the config file."""
    if isinstance(value, list) and key in ("atlas", "labels", "surface", "pairs"):
        return [_located(config, key, item) for item in value]
    if not isinstance(value, str) or not _is_path(key, value.strip()):
        return value
    if re.search(r"[\x00-\x1f]", value) or not value.strip():
        raise VoxfcError(
            f"{config}: '{key}' is {value!r}, which is no path. Write it with / between "
            "folders, since TOML reads a backslash as an escape."
        )
    found = locate(value.strip(), config.parent)
    if key == "pairs":
        return as_pairs_table(found)
    return as_table(found) if key == "networks" else str(found)


def read_config(path: Path) -> Config:
    """Return the validated settings in a config file, whose paths are relative to that file."""
    content = _fold_keys(_parse(path), path)
    places = (
        (content, ("manifest", "out", "truth")),
        (content.get("extract"), ("atlas", "labels", "surface")),
        (content.get("regress"), ("covariates", "networks", "pairs", "replicate")),
    )
    for section, keys in places:
        if isinstance(section, dict):
            section |= {key: _located(path, key, section[key]) for key in keys if key in section}
    return validated(Config, content, str(path))
