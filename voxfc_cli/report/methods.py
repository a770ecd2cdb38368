"""Write a methods paragraph that is true to the settings, and list the works that it cites."""

import re
from collections.abc import Iterable, Iterator

from voxfc_cli.connectivity.task_response import RESPONSE_SECONDS
from voxfc_cli.errors import counted, listed
from voxfc_cli.glm.methods import METHODS, at_a_distance, drawing_on
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z
from voxfc_cli.report import exclusions
from voxfc_cli.report.content import RunContent, scale_names
from voxfc_cli.results import FDR
from voxfc_cli.run.older_releases import allows_for_resamples
from voxfc_cli.run.results import AnalysisRecord
from voxfc_cli.settings import is_sphere_table, names_networks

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
    "Schuirmann DJ (1987). A comparison of the two one-sided tests procedure and the power "
    "approach for assessing the equivalence of average bioavailability. Journal of "
    "Pharmacokinetics and Biopharmaceutics 15, 657–680.",
    "Hemerik J, Goeman JJ, Finos L (2020). Robust testing in generalized linear models by sign "
    "flipping score contributions. doi:10.1111/rssb.12369.",
    "Stephens M (2017). False discovery rates: a new deal. Biostatistics 18, 275–294.",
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
    "Cole MW, et al. (2019). Task activations produce spurious but systematic inflation of task "
    "functional connectivity estimates. NeuroImage 189, 1–18.",
)
MESH_CITATIONS = {"fsaverage": "Fischl et al., 1999", "fsLR": "Van Essen et al., 2012"}
CONFOUNDS = {
    "motion": "six motion parameters",
    "motion24": "six motion parameters with their derivatives and the squares of both",
    "wm_csf": "the mean white matter and cerebrospinal fluid signals",
    "acompcor": "up to six anatomical CompCor components",
    "global_signal": "the global signal",
}
STRATEGIES = {"simple": ("motion24", "wm_csf"), "compcor": ("motion24", "acompcor")}
# For the methods whose `meaning` has a symbol that a paper would not have defined
MEANINGS = {
    "univariate": "the covariance of the region means over the product of the signals' standard "
    "deviations"
}


def cited_in(text: str) -> list[str]:
    """Return the references that a text cites, in alphabetical order.

    A citation is the first author's name followed by the year, so a name alone cites nothing.

    >>> [work[:9] for work in cited_in("Power264 and (Van Essen et al., 2012)")]
    ['Van Essen']
    """
    found = []
    for work in REFERENCES:
        author, year = re.split(r" [A-Z]+[, ].*?\((\d{4})\)", work)[:2]
        if re.search(rf"\b{author}[ ,][^;)]{{0,30}}{year}\)?", text):
            found.append(work)
    return sorted(found)


def _estimators(methods: list[str]) -> str:
    """Name some methods as a paper would.

    >>> _estimators(["latent", "voxel"])
    'the latent and voxel estimators'
    """
    return f"the {listed(methods)} estimator{'s' if methods[1:] else ''}"


def _meaning(method: str) -> str:
    return MEANINGS.get(method, METHODS[method].meaning)


def _origin(content: RunContent) -> Iterator[str]:
    """Describe where the scans came from, and what other tools had done to them."""
    name, version = content.preprocessed_by
    if content.is_abide:
        yield "The scans were from ABIDE (Di Martino et al., 2014)."
    if name.casefold() == "fmriprep":
        tool = f"fMRIPrep {version}".strip()
        yield f"The scans were preprocessed with {tool} (Esteban et al., 2019)."
    if content.n_merged > 1:
        yield (
            f"The scans were reduced to summaries in {content.n_merged:,} separate runs with the "
            "same settings, and only those summaries were pooled."
        )
    scans = "Some scans" if len(content.denoising) > 1 else "The scans"
    for done in content.denoising:
        steps = [f"the {done.regressors} set of regressors"] if done.regressors else []
        for kind, hertz in (("high", done.high_pass), ("low", done.low_pass)):
            if hertz:
                steps.append(f"a {kind}-pass filter at {hertz:g} Hz")
        if done.fwhm_mm:
            steps.append(f"{done.fwhm_mm:g} mm smoothing")
        cited = " (Mehta et al., 2024)" if done.by.upper().startswith("XCP") else ""
        how = f", with {listed(steps)}" if steps else ""
        yield f"{scans} had been denoised by {done.by}{cited}{how}, and were not cleaned again."


def _atlas(content: RunContent, name: str) -> str:
    """Name one atlas by its file."""
    if is_sphere_table(name):
        radius = content.record.extract_settings.radius
        return f"spheres with a radius of {radius:g} mm round the coordinates in {name}"
    if found := re.match(r"Schaefer2018_(\d+)Parcels_(\d+)Networks", name):
        return f"the {found[1]}-parcel, {found[2]}-network Schaefer atlas (Schaefer et al., 2018)"
    cited = " (Schaefer et al., 2018)" if "schaefer" in name.casefold() else ""
    return f"the atlas {name}{cited}"


def _regions(content: RunContent) -> Iterator[str]:
    """Describe the atlases, and a surface's distances if the analysis used any."""
    record, files = content.record, content.atlas_files
    atlas = listed([_atlas(content, name) for name in files]) if files else ""
    if content.has_series:
        of_atlas = f", for the regions of {atlas}" if atlas else ""
        yield (
            f"The data were each region's mean time series{of_atlas}. Without the voxels, local "
            "noise could not be allowed for."
        )
        return
    if (surface := content.surface) is None:
        yield f"Regions were taken from {atlas}."
        if not all(map(is_sphere_table, files)):
            yield (
                "Labels were resampled to the scans' grid by majority vote, or by nearest "
                "neighbour where the atlas was no finer than the scans."
            )
        if any(map(is_sphere_table, files)):
            yield "A voxel in several spheres went to the nearest centre."
    else:
        yield f"Regions were taken from {atlas}, and matched to the scans by vertex or voxel."
    if len(files) > 1:
        yield "Where atlases overlapped, the one named first kept the voxel."
    if surface is None:
        return
    if surface.mesh and (record.used_fits or at_a_distance(content.methods)):
        is_given = bool(record.extract_settings.surface)
        mesh = surface.mesh if is_given else f"the midthickness surface of {surface.mesh}"
        if work := MESH_CITATIONS.get(surface.family or ""):
            mesh += f" ({work})"
        yield (
            "Distances within a cortical region were exact geodesics (Mitchell et al., 1987) on "
            f"{mesh}, and all others straight lines."
        )
        if straight := record.straight_regions:
            yield (
                f"Straight lines were also used within {counted(len(straight), 'cortical region')} "
                "whose geodesics could not be measured or gave no valid covariance."
            )
    yield "Surface vertices were treated as voxels in all that follows."


def _cleaning(content: RunContent) -> Iterator[str]:
    """Describe which volumes were censored, and what was regressed or filtered out."""
    record, is_denoised = content.record, bool(content.denoising)
    extract = record.extract_settings
    if content.n_blank:
        yield f"We censored {counted(content.n_blank, 'volume')} that held no data."
    asks_table = extract.reads_confounds and content.n_global_signals < record.n_scans
    if asks_table or extract.censor_fd or (record.n_censored or 0) > content.n_blank:
        censored = "the outliers of that denoising" if is_denoised else "non-steady-state volumes"
        if extract.censor_outliers:
            censored += " and motion outliers"
        if limit := extract.censor_fd:
            censored += f" and volumes with a framewise displacement above {limit} mm"
            censored += " (Power et al., 2012)"
        yield f"We censored {censored}; the remaining volumes kept their acquisition times."
    sets = [own for name in extract.confounds for own in STRATEGIES.get(name, [name])]
    names = [CONFOUNDS.get(name, f"the confound “{name}”") for name in sets if name != "cosine"]
    regressed, has_cosines = list(dict.fromkeys(names)), record.removed_cosines
    if has_cosines is None:  # older results do not record it
        has_cosines = bool({"cosine", *STRATEGIES} & set(extract.confounds))
    if has_cosines:
        regressed.append("cosine drift terms")
    if extract.detrend:
        regressed.append("a linear trend")
    steps = [f"regressed out {listed(regressed)}"] if regressed else []
    sides = (("below", extract.high_pass), ("above", extract.low_pass))
    if stopped := [f"{side} {hertz:g} Hz" for side, hertz in sides if hertz]:
        steps.append(f"removed frequencies {listed(stopped)} with a Butterworth filter")
    if steps:
        yield f"Using nilearn (Abraham et al., 2014), we {', and '.join(steps)}."
    if count := content.n_global_signals:
        yield (
            f"The global signal of {counted(count, 'scan')} was computed as the mean over the "
            "brain's voxels."
        )
    if extract.filters and record.n_censored:
        yield "For the filter, censored volumes were replaced by cubic splines through the others."


def _conditions(content: RunContent) -> Iterator[str]:
    """Describe how a task's response was removed, and its conditions told apart."""
    record, extract = content.record, content.record.extract_settings
    if not extract.condition:
        return
    together = "In the same regression, the" if extract.confounds or extract.detrend else "The"
    yield (
        f"{together} mean response to each trial type was removed from each voxel with a finite "
        f"impulse response model that ran until {RESPONSE_SECONDS:g} s after each event (Cole et "
        "al., 2019)."
    )
    yield (
        f"Connectivity was then measured within each condition ({listed(content.conditions)}), "
        f"over the volumes that fell in its blocks after a delay of {extract.hrf_delay:g} s. "
        "Volumes that the regression fitted almost exactly were excluded. Each condition of a "
        "scan was then treated as a separate scan."
    )
    if len(content.conditions) > 1 and not record.settings.repeated:
        yield "A participant's conditions were averaged."


def _data(content: RunContent) -> list[str]:
    """Describe the participants, the scans, the regions and the cleaning."""
    record, extract = content.record, content.record.extract_settings
    stretch = "all remaining volumes"
    if extract.window:
        stretch = f"a randomly placed stretch of {extract.window} volumes"
    volumes = f"We discarded the first {extract.discard} volumes of each scan and used {stretch}."
    if not extract.discard:
        volumes = f"We used {stretch.replace('remaining ', '')} of each scan."
    mean = "Each voxel's mean" if extract.centering == "voxel" else "Each region's overall mean"
    scaling = (
        f"{mean} was removed, and each region was scaled to unit variance within each scan. A scan "
        f"did not contribute to a region in which under {extract.min_coverage:.0%} of the voxels "
        "held valid data."
    )
    if content.has_series:
        scaling = "A scan did not contribute to a region whose series was constant or had gaps."
    return [
        f"We analysed {counted(record.n_participants, 'participant')} from "
        f"{counted(record.n_sites, 'site')} "
        f"with voxfc {record.voxfc_version}, which builds on Zhao, Reich and Hector (2025).",
        *exclusions.sentences(content),
        *_origin(content),
        *_regions(content),
        volumes,
        *_cleaning(content),
        *_conditions(content),
        scaling,
    ]


def _step_one(content: RunContent) -> Iterator[str]:
    """Describe the covariance model, and how it was fitted."""
    settings = content.record.covariance_settings
    by = {"none": "over all participants", "participant": "for each participant"}
    is_restricted = content.record.extract_settings.centering == "voxel"
    yield (
        f"For {_estimators(drawing_on('fits', content.methods))}, each region was modelled as a "
        "shared signal, a field with exponential spatial and AR(1) temporal correlation, and "
        f"white noise, fitted by {'restricted maximum' if is_restricted else 'maximum'} likelihood "
        f"{by.get(settings.group_by.lower(), 'by ' + settings.group_by)}."
    )
    if others := content.coverage.n_scans_on_any_grid - content.record.n_scans:
        yield f"These fits included {counted(others, 'scan')} that the analysis then excluded."
    if settings.signal == "corrected":
        yield (
            "The signal's variance was corrected for spread in the spatial range and "
            "autocorrelation within groups."
        )
    elif settings.signal == "shrunk":
        yield "Each participant's signal variance was shrunk toward their site's mean."


def _models(content: RunContent) -> Iterator[str]:
    """Describe the regression, and the correlation that each method measures."""
    record, settings, primary = content.record, content.record.settings, content.primary
    others = content.methods[1:]
    checks = [m for m in others if any(content.series[t, m].p.count() for t in content.terms)]
    scale = scale_names(primary, *checks)
    if scale == TWICE_FISHER_Z.name:
        scale += ", which is twice Fisher's z,"
    yield (
        f"For {'each of ' if record.n_pairs > 1 else ''}{counted(record.n_pairs, 'pair')} of "
        f"regions, we modelled {scale} as a linear function of the covariates (formula: "
        f"{settings.formula}). In the primary analysis, by {_estimators([primary])}, r was "
        f"{_meaning(primary)}."
    )
    estimated = max(content.series[term, primary].p.count() for term in content.terms)
    if estimated < record.n_pairs:
        yield f"The model could be estimated for {estimated:,} of these pairs."
    if record.used_fits and (pairs := record.lead.pairs_that_fit):
        yield (
            "The primary estimator was chosen by a fixed rule that uses no effect size or p-value: "
            "the model of Zhao et al. (2025) is used if it fits at least 90% of the pairs, and "
            f"here it fitted {pairs}."
        )
    if checks:
        measures = listed([f"{_meaning(method)} ({method})" for method in checks])
        yield f"In sensitivity analyses, r was instead {measures}."
    if far := at_a_distance(content.methods):
        by_distance = {record.distances[k]: list[str]() for k in far}
        for method in far:
            by_distance[record.distances[method]].append(method)
        apart = listed([f"{d:g} mm apart for {_estimators(own)}" for d, own in by_distance.items()])
        yield (
            "To exclude spatially local noise, covariances within and between regions were "
            f"computed only from voxels over {apart} (see also Achard et al., 2023). They were "
            "jackknifed over the halves of each scan, and the model was fitted to them by an "
            "estimating equation."
        )
    if "noise-matched" in far:
        yield (
            "Reliability was the share of the region means' variance that these distant voxels had "
            "in common."
        )
    if automatic := [method for method in far if settings.distance_of(method) == "auto"]:
        yield (
            f"The distance for {_estimators(automatic)} was chosen by a fixed rule from the scans' "
            "smoothness and the regions' sizes, without reference to any effect."
        )
    if record.used_fits:
        yield from _step_one(content)


def _names(record: AnalysisRecord, terms: Iterable[str]) -> list[str]:
    """Return some terms in words, with a curve once however many coefficients it has."""
    curves = {tuple(record.covariates_in(term)): term for term in record.joint}
    whole = (curves.get(tuple(record.covariates_in(term)), term) for term in terms)
    return list(dict.fromkeys(map(record.name_of, whole)))


def _design(record: AnalysisRecord) -> Iterator[str]:
    """Describe repeated measures and clusters, if there are any."""
    if (rows := record.dependent) is None:
        return
    if repeated := record.settings.repeated:
        yield (
            f"Each participant contributed one observation for each value of {repeated}, averaged "
            f"over any scans that shared it ({counted(rows.n_rows, 'observation')} in all)."
        )
    cluster = record.settings.cluster
    sizes = " to ".join(map(str, dict.fromkeys(rows.cluster_rows)))
    who = f"Participants who shared a value of {cluster}" if cluster else "Each participant"
    yield (
        f"{who} formed a cluster ({counted(rows.n_clusters, 'cluster')} of {sizes} observations), "
        "and clusters were the independent units."
    )
    if within := "; ".join(_names(record, rows.within)):
        text = f"Terms that varied within participants ({within}) were estimated within them"
        if rows.person_means:
            text += (
                "; as the design was unbalanced, each participant's mean of such terms was added "
                "to the model (Mundlak, 1978)"
            )
        yield f"{text}."


def _inference(content: RunContent) -> Iterator[str]:
    """Describe the bootstrap, the tests and the corrections for multiple comparisons."""
    record, settings = content.record, content.record.settings
    group_by, within = record.covariance_settings.group_by, ""
    by_site = " within site" if record.n_sites > 1 else ""
    if group_by.lower() not in ("none", "participant") and (by_site or group_by != "site"):
        within = f" within {group_by} (merging groups of under five)"
    if record.dependent:
        nested = f"{within} where they nested in it" if within else ""
        drawn = f"whole clusters{nested}, with the CR2 correction (Pustejovsky and Tipton, 2018)"
        largest = (
            f"cluster-robust t over pairs in {settings.permutations:,} random sign flips of the "
            "clusters' residuals under the null, each refitted"
        )
    else:
        drawn = f"participants{within}, with a small-sample correction"
        largest = f"studentised score over pairs in {settings.permutations:,} permutations{by_site}"
    how = "refitted" if record.bootstrap == "refitted" else "one-step linearised"
    yield f"Standard errors came from {settings.bootstrap:,} {how} bootstrap resamples of {drawn}."
    scaled = [m for m in content.methods if METHODS[m].uses_signals and record.used_fits]
    joint = [method for method in scaled if METHODS[method].reads_voxels]
    if carried := [method for method in scaled if method not in joint]:
        verb = "ignored" if settings.plug_in else "included"
        yield f"For {_estimators(carried)}, they {verb} the uncertainty of the covariance fits."
    for method in joint:
        yield f"The bootstrap of {_estimators([method])} was linearised."
    lowered = ", adjusted for the number of resamples" if allows_for_resamples(record) else ""
    yield (
        "Tests and confidence intervals used the t distribution with Satterthwaite degrees of "
        f"freedom (Bell and McCaffrey, 2002){lowered}. The false discovery rate (q) was controlled "
        "over pairs for each estimator and term (Benjamini and Hochberg, 1995)."
    )
    permuted = {term for (term, _), rows in content.series.items() if rows.p_fwer.count()}
    if permuted.intersection(content.signed_terms):
        yield f"Family-wise p-values came from the largest {largest}."
    either = " or its family-wise p" if permuted else ""
    yield f"A pair counted as significant if its q{either} was under {FDR}."
    if flipped := [record.name_of(term) for term in record.terms if term in record.flipped]:
        yield (
            f"For {listed(flipped)}, which rested on a small group, the largest t in as many "
            "random sign flips of the residuals took the place of permutations. That allows the "
            "groups to differ in variance, and assumes symmetric errors."
        )
    if content.tables["coefficients"].estimate_shrunk.count():
        yield "Estimates were also corrected for selection by adaptive shrinkage (Stephens, 2017)."


def _questions(content: RunContent) -> Iterator[str]:
    """Describe joint tests, curves, sizes, planned tests, absences and replication."""
    record, settings = content.record, content.record.settings
    if record.joint:
        terms = listed(_names(record, record.joint))
        text = f"For {terms}, the coefficients were tested jointly by an F test"
        if content.tables["joint_tests"].p_fwer.count():
            text += (
                ", with family-wise p-values from the largest score statistic over pairs in "
                f"{settings.permutations:,} random sign flips (Hemerik et al., 2020)"
            )
        yield f"{text}."
    if "curves" in content.tables:
        yield (
            "Fitted curves were evaluated at the sample's mean of the other terms, with "
            "pointwise 95% bands from the linearised bootstrap."
        )
    if content.tables["coefficients"].estimate_std.count():
        yield (
            "Effects were standardised by the residual standard deviation, and for a numeric "
            "covariate expressed per standard deviation of it."
        )
    if settings.pairs:
        between = [k.replace(":", " and ", 1) for k in settings.pairs if names_networks(k)]
        ways = [f"those between the networks {names}" for names in between]
        if settings.pairs_tables or settings.pair or settings.seed_roi:
            ways.append("those in a given list")
        yield f"The pairs were {listed(ways)}, and all corrections covered these pairs alone."
    if settings.side and content.signed_terms:
        yield (
            f"Tests of single effects were one-sided, for effects {settings.alternative} than "
            "zero; intervals are two-sided."
        )
    if margin := settings.equivalence:
        yield (
            f"Equivalence was tested by two one-sided t tests against ±{margin:g} (Schuirmann, "
            "1987), with its own control of the false discovery rate."
        )
    if (table := content.tables.get("replication")) is not None:
        yield (
            "The pairs were those that an earlier analysis had found significant. Each effect was "
            f"tested again by {_estimators([table.method.iloc[0]])}, one-sided in its earlier "
            "direction, and "
            f"counted as replicated at q < {FDR} over the earlier findings for its term."
        )


def _many_pairs(content: RunContent) -> Iterator[str]:
    """Describe the tests of networks, of components and of all pairs at once."""
    record, tables = content.record, content.tables
    if "networks" in tables and (found := record.networks):
        is_atlas = found.source.startswith(("the regions' names", "the label table"))
        source = "the atlas" if is_atlas else found.source
        text = (
            "Effects were averaged over the pairs within and between "
            f"{counted(found.n_networks, 'network')}, as assigned by {source}. The standard "
            "errors of these means came from the same resamples"
        )
        if tables["networks"].p_fwer.count():
            text += (
                ", and their family-wise p-values came from the same random draws (see also Noble "
                "and Scheinost, 2020)"
            )
        yield f"{text}."
    if record.n_pairs > 1 and "components" in tables:
        signs, rival = "separately for each sign", "of either sign"
        if record.settings.side:
            signs, rival = "on the tested side", "on that side"
        yield (
            "For the network-based statistic (Zalesky et al., 2010), connected components of pairs "
            f"exceeding t = {record.settings.nbs_threshold:g} were formed {signs}, and the size of "
            f"each was compared with the largest {rival} in each random draw."
        )
        if record.joint:
            yield "For a joint test, which has no sign, the threshold was that with the same p."
    if record.n_pairs > 1 and "omnibus" in tables:
        yield "An omnibus test used the mean squared statistic over all pairs."


def _checks(content: RunContent) -> Iterator[str]:
    """Describe the limits on head motion and time, and the checks of motion, findings and sites."""
    record = content.record
    who = "Observations" if record.settings.repeated else "Participants"
    if least := record.settings.min_minutes:
        yield f"{who} with under {least:g} minutes of usable data were excluded."
    if limit := record.settings.max_mean_fd:
        unit = " mm" if record.settings.motion is None else ""
        yield f"{who} whose head motion was above {limit:g}{unit}, or unknown, were excluded."
    if record.motion:
        refitted = ", and fitted the model both with and without it"
        yield (
            f"We correlated each pair's connectivity with head motion ({content.motion_name}), "
            "given the other covariates (QC-FC; Ciric et al., 2017)"
            f"{refitted if 'motion_effects' in content.tables else ''}."
        )
    if (checks := content.tables.get("checks")) is not None:
        refits = {
            "with_motion": f"with head motion as a covariate (q < {FDR})",
            "with_mean_fc": f"with each scan's mean connectivity as a covariate (q < {FDR})",
            "at_distance": f"at the longest distance that its regions allowed (p < {FDR})",
            "without_one": f"without its most influential participant or cluster (p < {FDR})",
        }
        made = set(checks.check[checks.p.notna()])
        if ways := [text for name, text in refits.items() if name in made]:
            yield f"We checked each significant pair by fitting it again {listed(ways)}."
    if "sites" in content.tables:
        yield (
            "For the pairs with the lowest p-values, the model was fitted within each site and "
            "with each site left out, and heterogeneity between sites was measured by I² (Higgins "
            "and Thompson, 2002)."
        )


def methods_paragraph(content: RunContent) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    sentences = [*_data(content), *_models(content), *_design(content.record)]
    sentences += [*_inference(content), *_questions(content)]
    text = " ".join([*sentences, *_many_pairs(content), *_checks(content)])
    return text, cited_in(text)
