"""The first part of the methods paragraph: the scans, their cleaning and the regions."""

from pathlib import PurePath

from voxfc_cli.errors import counted, some
from voxfc_cli.report.content import RunContent
from voxfc_cli.store.result_records import AnalysisRecord

TEMPLATES = {"fsaverage": "Fischl et al., 1999", "fsLR": "Van Essen et al., 2012"}


def _origin(content: RunContent) -> list[str]:
    name, version = content.preprocessed_by
    sentences = ["The scans were from ABIDE (Di Martino et al., 2014)."] * content.is_abide
    if name.casefold() == "fmriprep":
        tool = f"fMRIPrep {version}".strip()
        sentences.append(f"The scans were preprocessed with {tool} (Esteban et al., 2019).")
    for done in content.denoising:
        steps = [f"the regressors '{done.regressors}'"] * bool(done.regressors)
        steps += [
            f"a {kind}-pass at {hertz:g} Hz"
            for kind, hertz in (("high", done.high_pass), ("low", done.low_pass))
            if hertz
        ]
        steps += [f"{done.fwhm_mm:g} mm smoothing"] if done.fwhm_mm else []
        sentences.append(
            f"{'Some scans' if content.denoising[1:] else 'The scans'} had been denoised by "
            f"{done.by}{' (Mehta et al., 2024)' * done.by.upper().startswith('XCP')}"
            f"{f', with {some(steps)}' * bool(steps)}, and were not cleaned again."
        )
    return sentences


def _regions(content: RunContent) -> list[str]:
    is_schaefer = "schaefer" in content.atlas_file.casefold()
    atlas = PurePath(content.atlas_file).name + " (Schaefer et al., 2018)" * is_schaefer
    if (surface := content.surface) is None:
        return [
            f"Regions were taken from {atlas}, brought to the scans' grid by majority vote, or by "
            "nearest neighbour where the atlas was no finer."
        ]
    sentences = [f"Regions were taken from {atlas}, and joined to the scans by vertex or voxel."]
    if surface.mesh:
        is_given = bool(content.record.extract_settings.surface)
        mesh = surface.mesh if is_given else f"the midthickness surface of {surface.mesh}"
        work = TEMPLATES.get(surface.family or "")
        straight = content.record.straight_regions
        sentences.append(
            "Distances within a cortical region were exact geodesics (Mitchell et al., 1987) on "
            f"{mesh}{f' ({work})' * bool(work)}, and all others straight lines."
        )
        sentences += [
            f"Straight lines were also used within {counted(len(straight), 'cortical region')} "
            "whose geodesics could not be measured or gave no valid covariance."
        ] * bool(straight)
    return [*sentences, "Vertices are called voxels here."]


def _cleaning(record: AnalysisRecord, is_denoised: bool) -> list[str]:
    steps, extract = [], record.extract_settings
    if extract.reads_confounds or record.n_censored:
        censored = ["the outliers of that denoising" if is_denoised else "non-steady-state volumes"]
        censored += ["motion outliers"] * extract.censor_outliers
        censored += [
            f"volumes with a framewise displacement above {extract.censor_fd} mm (Power et al., "
            "2012)"
        ] * bool(extract.censor_fd)
        steps.append(f"We censored {' and '.join(censored)}, keeping the true time gaps.")
    cosines = {True: "; cosine columns included", False: "; no cosine columns", None: ""}
    names = ", ".join(extract.confounds) + cosines[record.removed_cosines]
    removed = [f"confounds ({names})"] * bool(extract.confounds)
    removed += ["a linear trend"] * extract.detrend
    removed += [
        f"frequencies {side} {hertz:g} Hz (Butterworth filter)"
        for side, hertz in (("below", extract.high_pass), ("above", extract.low_pass))
        if hertz
    ]
    steps += [f"We removed {' and '.join(removed)} with nilearn (Abraham et al., 2014)."] * bool(
        removed
    )
    return steps + [
        "For the filter, censored volumes were replaced by cubic splines through the others."
    ] * bool(extract.filters and record.n_censored)


def data_sentences(content: RunContent) -> list[str]:
    record, extract = content.record, content.record.extract_settings
    stretch = (
        f"a randomly placed stretch of {extract.window} volumes"
        if extract.window
        else "all remaining volumes"
    )
    mean = "Each voxel's mean" if extract.centering == "voxel" else "Each region's overall mean"
    return [
        f"We analysed {counted(record.n_participants, 'participant')} from "
        f"{counted(record.n_sites, 'site')} "
        f"with voxfc {record.voxfc_version}, which builds on Zhao, Reich and Hector (2025).",
        *_origin(content),
        *_regions(content),
        f"We discarded the first {extract.discard} volumes of each scan and used {stretch}.",
        *_cleaning(record, bool(content.denoising)),
        f"{mean} was removed and each region scaled by one factor per scan. A scan was left out "
        f"of a region in which under {extract.min_coverage:.0%} of the voxels were valid.",
    ]
