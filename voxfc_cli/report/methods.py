"""The works that a methods paragraph may cite.

The first part of the methods paragraph: the scans, their cleaning and the regions.

A methods paragraph that is true to the settings, and the works that it cites.
"""

import re
from pathlib import PurePath

from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods import METHODS, drawing_on
from voxfc_cli.report.content import RunContent
from voxfc_cli.run.results import AnalysisRecord

REFERENCES = (
    "Zhao W, Reich BJ, Hector EC (2025). Estimating covariate effects on functional "
    "connectivity using voxel-level fMRI data. arXiv:2508.11213.",
    "Achard S, Coeurjolly J-F, Lafaye de Micheaux P, Lbath H, Richiardi J (2023). "
    "Inter-regional correlation estimators for functional magnetic resonance imaging. NeuroImage. "
    "arXiv:2011.08269.",
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. Survey Methodology 28, 169–181.",
    "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust variance "
    "estimation and hypothesis testing in fixed effects models. Journal of Business & Economic "
    "Statistics 36, 672–683.",
    "Mundlak Y (1978). On the pooling of time series and cross section data. Econometrica "
    "46, 69–85.",
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, "
    "289–300.",
    "Schaefer A, et al. (2018). Local-global parcellation of the human cerebral cortex "
    "from intrinsic functional connectivity MRI. Cerebral Cortex 28, 3095–3114.",
    "Abraham A, et al. (2014). Machine learning for neuroimaging with scikit-learn. "
    "Frontiers in Neuroinformatics 8, 14.",
    "Noble S, Scheinost D (2020). The constrained network-based statistic: a new level "
    "of inference for neuroimaging. Medical Image Computing and Computer Assisted Intervention, "
    "458–468.",
    "Zalesky A, Fornito A, Bullmore ET (2010). Network-based statistic: identifying "
    "differences in brain networks. NeuroImage 53, 1197–1207.",
    "Ciric R, et al. (2017). Benchmarking of participant-level confound regression "
    "strategies for the control of motion artifact in studies of functional connectivity. "
    "NeuroImage 154, 174–187.",
    "Higgins JPT, Thompson SG (2002). Quantifying heterogeneity in a meta-analysis. "
    "Statistics in Medicine 21, 1539–1558.",
    "Di Martino A, et al. (2014). The autism brain imaging data exchange: towards a large-scale "
    "evaluation of the intrinsic brain architecture in autism. Molecular Psychiatry 19, 659–667.",
    "Esteban O, et al. (2019). fMRIPrep: a robust preprocessing pipeline for functional MRI. "
    "Nature Methods 16, 111–116.",
    "Mehta K, et al. (2024). XCP-D: a robust pipeline for the post-processing of fMRI data. "
    "Imaging Neuroscience. doi:10.1162/imag_a_00257.",
    "Power JD, et al. (2012). Spurious but systematic correlations in functional connectivity MRI "
    "networks arise from subject motion. NeuroImage 59, 2142–2154.",
    "Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution intersubject averaging and "
    "a coordinate system for the cortical surface. Human Brain Mapping 8, 272–284.",
    "Van Essen DC, et al. (2012). Parcellations and hemispheric asymmetries of human cerebral "
    "cortex analyzed on surface-based atlases. Cerebral Cortex 22, 2241–2262.",
    "Mitchell JSB, Mount DM, Papadimitriou CH (1987). The discrete geodesic problem. SIAM Journal "
    "on Computing 16, 647–668.",
)


def cited_in(text: str) -> list[str]:
    """Those whose first author is followed by their year, so a name alone cites nothing.

    >>> [work[:9] for work in cited_in("Power264 and (Van Essen et al., 2012)")]
    ['Van Essen']
    """
    found = []
    for work in REFERENCES:
        author, year = re.split(r" [A-Z]+[, ].*?\((\d{4})\)", work)[:2]
        found += [work] * bool(re.search(rf"\b{author}[ ,][^;)]{{0,30}}{year}\)?", text))
    return sorted(found)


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


def _step_one(content: RunContent) -> list[str]:
    first = content.record.covariance_settings
    by = {"none": "over all participants", "participant": "for each participant"}
    likelihood = (
        "restricted maximum" if content.record.extract_settings.centering == "voxel" else "maximum"
    )
    adjusted = {
        "fitted": [],
        "corrected": [
            "The signal's variance was corrected for spread in the spatial range and "
            "autocorrelation within groups."
        ],
        "shrunk": ["Each participant's signal variance was shrunk toward their site's mean."],
    }
    return [
        f"For {_listed(drawing_on('fits', content.methods))}, each region was modelled as a "
        "shared signal, a field with exponential spatial and AR(1) temporal correlation, and "
        f"white noise, fitted by {likelihood} likelihood "
        f"{by.get(first.group_by.lower(), 'by ' + first.group_by)}.",
        *adjusted[first.signal],
    ]


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _models(content: RunContent) -> list[str]:
    record, primary = content.record, content.primary
    settings = record.settings
    sentences = [
        f"For {counted(record.n_pairs, 'pair')} of regions we modelled 2·artanh(r) as linear "
        f"in “{settings.formula}”. In the primary analysis ({primary}), r is "
        f"{METHODS[primary].meaning}."
    ]
    if settings.primary == "auto" and content.methods[1:]:
        sentences.append(
            "The primary method was chosen by a fixed rule that uses no effect size or p-value: "
            f"{record.lead.reason}."
        )
    if checks := [method for method in content.methods[1:] if _has_estimates(content, method)]:
        measures = "; ".join(f"{METHODS[method].meaning} ({method})" for method in checks)
        sentences.append(f"As sensitivity checks, r was also taken to be {measures}.")
    if far := [method for method in content.methods if METHODS[method].uses_distance]:
        sentences.append(
            f"For {_listed(far)}, covariances within and between regions came only from voxels "
            f"over {settings.min_distance:g} mm apart (compare Achard et al., 2023). They were "
            "jackknifed over the halves of each scan, and r was fitted to them by an estimating "
            "equation."
        )
    if record.used_fits:
        sentences += _step_one(content)
    return sentences


def _design(record: AnalysisRecord) -> list[str]:
    if (rows := record.dependent) is None:
        return []
    repeated, cluster = record.settings.repeated, record.settings.cluster
    sizes = " to ".join(map(str, dict.fromkeys(rows.cluster_rows)))
    sentences = [
        f"A participant's scans were kept apart by {repeated}, and averaged where they shared a "
        f"value, which gave {counted(rows.n_rows, 'row')}."
    ] * bool(repeated)
    who = f"Participants who shared a value of {cluster}" if cluster else "Each participant"
    sentences.append(
        f"{who} formed a cluster ({counted(rows.n_clusters, 'cluster')} of {sizes} rows), and "
        "clusters were the independent units."
    )
    if rows.within:
        means = (
            "; as the design was unbalanced, each participant's mean of such terms was added to "
            "the model (Mundlak, 1978)"
        )
        sentences.append(
            f"Terms that varied within participants ({', '.join(rows.within)}) were estimated "
            f"within them{means * rows.person_means}."
        )
    return sentences


def _has_estimates(content: RunContent, method: str) -> bool:
    return any(content.series[term, method].p.count() for term in content.terms)


def _inference(content: RunContent) -> list[str]:
    settings, first = content.record.settings, content.record.covariance_settings
    within = (
        ""
        if first.group_by.lower() in ("none", "participant")
        else f" within {first.group_by} (groups under five merged)"
    )
    how = "refitted" if content.record.bootstrap == "refitted" else "one-step linearised"
    clustered = content.record.dependent is not None
    drawn = (
        f"whole clusters{within}{' where they nested in it' * bool(within)}, with the CR2 "
        "correction (Pustejovsky and Tipton, 2018)"
        if clustered
        else f"participants{within}, with a small-sample correction"
    )
    sentences = [
        f"Standard errors came from {settings.bootstrap:,} {how} bootstrap resamples of {drawn}."
    ]
    scaled = [m for m in content.methods if METHODS[m].uses_signals and content.record.used_fits]
    joint = [method for method in scaled if METHODS[method].reads_voxels]
    if carried := [method for method in scaled if method not in joint]:
        verb = "ignored" if settings.plug_in else "carried"
        sentences.append(
            f"For {' and '.join(carried)} they {verb} the uncertainty of the covariance fits."
        )
    sentences += [f"The bootstrap of {method} was linearised." for method in joint]
    sentences.append(
        "Tests and intervals used t with Satterthwaite degrees of freedom (Bell and McCaffrey, "
        f"2002){', lowered for the number of resamples' * bool(content.record.revision)}, and "
        "the false discovery rate was controlled over pairs within each method and term "
        "(Benjamini and Hochberg, 1995)."
    )
    if content.tables["coefficients"].p_fwer.count():
        largest = (
            f"cluster-robust t over pairs in {settings.permutations:,} random sign flips of the "
            "clusters' residuals under the null, each refitted"
            if clustered
            else f"studentised score over pairs in {settings.permutations:,} permutations "
            "within site"
        )
        sentences.append(f"Family-wise p-values came from the largest {largest}.")
    return sentences


def _many_pairs(content: RunContent) -> list[str]:
    tables, sentences = content.tables, []
    if "networks" in tables and (found := content.record.networks):
        tested = (
            ", and their family-wise p-values came from the same permutations (compare Noble and "
            "Scheinost, 2020)"
        )
        sentences.append(
            f"Effects were averaged over the pairs within and between "
            f"{counted(found.n_networks, 'network')}, taken from {found.source}. The means' "
            f"standard errors came from the same resamples"
            f"{tested * bool(tables['networks'].p_fwer.count())}."
        )
    if content.record.n_pairs > 1:
        sentences += [
            "For the network-based statistic (Zalesky et al., 2010), connected sets of pairs past "
            f"t = {content.record.settings.nbs_threshold:g} were found for each sign apart, and "
            "their numbers of pairs were held against the largest of either sign in each "
            "permutation."
        ] * ("components" in tables)
        sentences += ["An omnibus test used the mean squared statistic over all pairs."] * (
            "omnibus" in tables
        )
    return sentences


def _checks(content: RunContent) -> list[str]:
    record, sentences = content.record, []
    if limit := record.settings.max_mean_fd:
        who = "Rows" if record.settings.repeated else "Participants"
        sentences.append(f"{who} whose head motion was above {limit:g}, or unknown, were left out.")
    if record.motion:
        refitted = f", and fitted {content.checked_method} both with that term and without"
        sentences.append(
            f"We correlated each pair's connectivity with head motion ({content.motion_name}), "
            "given the other covariates (QC-FC; Ciric et al., 2017)"
            f"{refitted * ('motion_effects' in content.tables)}."
        )
    return sentences + [
        "For the leading pairs, the model was fitted within each site and with each site left "
        "out, and the sites' disagreement was measured by I² (Higgins and Thompson, 2002)."
    ] * ("sites" in content.tables)


def methods_paragraph(content: RunContent) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    sentences = (
        data_sentences(content) + _models(content) + _design(content.record) + _inference(content)
    )
    text = " ".join(sentences + _many_pairs(content) + _checks(content))
    return text, cited_in(text)
