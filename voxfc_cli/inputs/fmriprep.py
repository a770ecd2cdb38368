"""The preprocessed scans in an fMRIPrep derivatives folder."""

import re
from dataclasses import dataclass
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.values import bare_id

# Two values of one of these are different kinds of data, never repeats of one.
MUST_AGREE = {"task": "--task", "space": "--space", "res": "--res"}
TELL_RUNS_APART = ("ses", "acq", "ce", "rec", "dir", "run", "echo")


@dataclass(frozen=True)
class Derivative:
    bold: Path

    @property
    def entities(self) -> dict[str, str]:
        return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", self.bold.name))

    @property
    def participant(self) -> str:
        return f"sub-{self.entities['sub']}"

    @property
    def run(self) -> str:
        return "_".join(f"{k}-{self.entities[k]}" for k in TELL_RUNS_APART if k in self.entities)

    def _beside(self, stem: str, *endings: str) -> Path | None:
        paths = [self.bold.with_name(stem + ending) for ending in endings]
        return next((path for path in paths if path.is_symlink() or path.exists()), None)

    @property
    def mask(self) -> Path | None:
        stem = self.bold.name.partition("_desc-preproc")[0]
        return self._beside(stem, "_desc-brain_mask.nii.gz", "_desc-brain_mask.nii")

    @property
    def confounds(self) -> Path | None:
        stem = re.sub(
            r"_(space|cohort|res|echo)-[^_]+", "", self.bold.name.partition("_desc-preproc")[0]
        )
        return self._beside(
            stem, "_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv"
        )


def find_derivatives(folder: Path) -> list[Derivative]:
    """Only fMRIPrep's own places are searched, so work folders and earlier outputs never match."""
    for root in (folder, folder / "fmriprep", folder / "derivatives" / "fmriprep"):
        found = {
            path.name.removesuffix(".gz"): Derivative(path)
            for middle in ("func", "ses-*/func")
            for ending in ("nii", "nii.gz")
            for path in root.glob(f"sub-*/{middle}/sub-*_desc-preproc_bold.{ending}")
        }
        if found:
            return [found[name] for name in sorted(found)]
    raise VoxfcError(
        f"{folder} has no sub-*/[ses-*/]func/*_desc-preproc_bold.nii.gz. Name the folder that "
        "holds fMRIPrep's sub-* folders."
    )


def select(
    found: list[Derivative], choices: dict[str, list[str]], folder: Path
) -> list[Derivative]:
    """Keep the scans whose entities have the chosen values, and insist that the rest agree."""
    for key in (*MUST_AGREE, "ses"):
        values = [scan.entities.get(key, "none") for scan in found]
        present = sorted(set(values))
        wanted = [text.removeprefix(f"{key}-") for text in choices.get(key, [])]
        for text in wanted:
            if bare_id(text) not in map(bare_id, present):
                raise VoxfcError(
                    f"{folder} has no scan with {key}-{text}. {suggestion(text, present)}"
                )
        if wanted:
            keep = set(map(bare_id, wanted))
            found = [
                scan for scan, value in zip(found, values, strict=True) if bare_id(value) in keep
            ]
        elif key in MUST_AGREE and len(present) > 1:
            raise VoxfcError(
                f"{folder} has scans with several values of {key}: {some(present)}. Choose one "
                f"with {MUST_AGREE[key]}."
            )
    return found
