"""A methods paragraph that is true to the settings, and the works that it cites."""

from voxfc_cli.errors import counted
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.report.content import RunContent
from voxfc_cli.report.methods_data import data_sentences
from voxfc_cli.report.references import cited_in
from voxfc_cli.store.result_records import AnalysisRecord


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
