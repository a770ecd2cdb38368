"""What each column of the results means, for the JSON sidecars that BIDS puts beside a TSV."""

import json
from collections.abc import Iterable, Mapping

from voxfc_cli.results import CHECKS

COMMON = {
    "roi_a": "The lower of the pair's two labels in the atlas",
    "roi_b": "The higher of the pair's two labels in the atlas",
    "roi_a_name": "The name of region roi_a",
    "roi_b_name": "The name of region roi_b",
    "roi": "The region's label in the atlas that voxfc was given",
    "roi_name": "The region's name, from the atlas or its label table",
    "network": "The region's network, if it has one",
    "network_a": "The network of the first region, or the first of two networks",
    "network_b": "The network of the second region, or the second of two networks",
    **{f"{axis}_mm": f"The {axis} coordinate of the region's centre" for axis in "xyz"},
    "distance_mm": "The straight distance between the two regions' centres",
    "method": "The voxfc method, which decides what correlation r is estimated",
    "primary": "Whether this is the method to report; the others are sensitivity checks",
    "term": "A term of the voxfc formula; x[T.a] is level a of x less its reference",
    "factor": "A categorical covariate",
    "contrast": "The two levels whose difference is estimated",
    "level": "A level of the factor",
    "estimate": "The term's effect on connectivity; empty for a joint test",
    "estimate_shrunk": "The estimate shrunk toward zero by the spread of all pairs' estimates, "
    "which is the size to expect in new data. It needs 100 pairs",
    "estimate_std": "The estimate over the SD of the residuals, times the covariate's SD if that "
    "is a number. For two groups it is Cohen's d",
    "p_equivalence": "The p-value against an effect as large as the margin of --equivalence, from "
    "two one-sided tests",
    "q_equivalence": "p_equivalence adjusted for the false discovery rate, as q is",
    "covariate": "The numeric covariate that the curve runs along",
    "value": "The covariate's value",
    "atlas": "The file of the atlas that the region is from",
    "original_label": "The region's label in that atlas",
    "n_possible": "The number of pairs that the run's regions make in these networks",
    "note": "Says so where the test stands for only a few of the networks' edges",
    "min_distance": "The distance beyond which voxels were paired",
    **{
        f"holds_{name}": f"Whether the pair keeps its sign and significance {words.when}; empty if "
        "that could not be checked"
        for name, words in CHECKS.items()
    },
    "se": "The bootstrap standard error of the estimate",
    "se_analytic": "For univariate, the least-squares standard error",
    "df": "The degrees of freedom of the test and the interval",
    "df_num": "The number of coefficients that are tested together",
    "ci_low": "The lower end of the 95% confidence interval",
    "ci_high": "The upper end of the 95% confidence interval",
    "p": "The uncorrected p-value, which is two-sided unless --alternative was given",
    "q": "p adjusted for the false discovery rate, over the rows of one method and term",
    "p_fwer": "p adjusted for the family-wise error rate by permutation, over the same rows",
    "correlation": "r at this level, and at the sample's mean of the other terms",
    "n": "The participants, or with --repeated the rows, that the estimate rests on",
    "n_clusters": "The independent units among them",
    "n_edges": "The number of pairs of regions that it is made of",
    "n_regions": "The number of regions that those pairs join",
    "n_weak": "How many of those pairs have the status weak",
    "n_unestimated": "Further pairs of these networks, which have no estimate",
    "n_failed_resamples": "Resamples that gave no estimate, and so are not in the standard error",
    "n_clipped": "For univariate, the participants whose correlation was clipped to 1 or -1",
    "reliability": "For noise-matched and disattenuated, about the signal's share of the region "
    "means' variance",
    "status": "How far the estimate can be trusted",
    "message": "The reason for any status but ok",
    "homogeneity_warning": "Whether a region's homogeneity moves with the term, so that a change "
    "in noise may pass for an effect",
    "component": "The number of a component of the network-based statistic",
    "sign": "1 for a component of positive effects, -1 for one of negative, and 0 for a joint test",
    "qcfc": "The pair's correlation with head motion across people, given the other terms",
    "site": "The site at which the scans were made",
    "i2": "The share of the sites' disagreement that is beyond chance, from 0 to 1",
    "participant_id": "The participant, as the manifest given to voxfc names them",
    "run": "The scan, where a participant has several, and with --condition its condition",
    "condition": "The task's condition, within whose blocks the row was measured",
    "repeated": "The row's value of the column named in --repeated",
    "cluster": "The participant's value of the column named in --cluster",
    "group": "The group that shares a covariance fit",
    "included": "Whether the row is in the analysis",
    "volumes": "The number of volumes that were used",
    "y": "The weighted cross-product of the two regions' series, which latent and voxel model",
    "v0": "The variance that y would have if the regions were unrelated",
    "c": "The covariance of the regions' far voxel pairs, over their means' standard deviations",
    "s": "The factor by which noise attenuates c; c is about s times the signals' correlation",
    "c_matched": "c at the distance of noise-matched",
    "s_matched": "s at the distance of noise-matched",
    "roi_mean_r": "The correlation of the two regions' mean series",
    "motion": "The row's measure of head motion, usually its mean framewise displacement in mm",
    "reason": "Why it was left out",
    "x": "The row's value of that covariate, or for a factor its level's number",
    "variable": "The covariate that changes within participants",
    "series": "The participant's level of a factor in the term, by which the lines are coloured",
}
EFFECTS = (
    "estimate",
    "estimate_before",
    "estimate_shrunk",
    "se",
    "se_analytic",
    "ci_low",
    "ci_high",
)
COMPARED = ("estimate", "se", "ci_low", "ci_high", "p", "q")
OF_A_CORRELATION = {
    "ci_low": "The lower end of the correlation's 95% confidence interval",
    "ci_high": "The upper end of the correlation's 95% confidence interval",
}
CURVE_GROUP = "The levels of the factors that the covariate interacts with; empty if it has none"
OWN = {  # by table, the columns that mean something else there
    "fitted": OF_A_CORRELATION,
    "curves": {
        "group": CURVE_GROUP,
        "r": "The fitted correlation at this value, and at the sample's mean of the other terms",
        **OF_A_CORRELATION,
    },
    "curve_people": {
        "group": CURVE_GROUP,
        "r": "The row's own correlation by the primary method, adjusted for the other terms",
    },
    "replication": {
        "estimate_before": "The term's effect in the earlier results",
        "p": "The one-sided p-value in the direction found before, or that of a joint test",
        "q": "p adjusted for the false discovery rate, over the pairs found before for the term",
        "replicated": "Whether q is under 0.05; empty if the pair could not be tested, and for a "
        "joint test, which has no direction",
    },
    "joint_tests": {
        "statistic": "The F statistic of all the term's coefficients",
        "p": "The p-value of the F test, uncorrected",
    },
    "omnibus": {
        "statistic": "The mean over all pairs of the squared test statistic",
        "p": "Its p-value, by permutation",
    },
    "profile": {"min_distance": "The distance beyond which voxels were paired; 0 for roi-mean"},
    "checks": {
        "check": f"Which refit this is: {', '.join(CHECKS)}",
        "q": "For a check that fits every pair, p adjusted for the false discovery rate over them",
        "left_out": "For without_one, the person or cluster that the refit goes without",
        "holds": "Whether a significant pair keeps its sign, and q (or else p) under 0.05; empty "
        "if that could not be checked",
        "appears": "Whether the pair is significant only under this check",
    },
    "agreement": {
        "method": "The method that latent is compared with",
        "n_edges": "The number of pairs of regions for which both have an estimate",
        "correlation": "The correlation of the two methods' estimates over those pairs",
        "size_ratio": "The root mean square of latent's estimates over that of the other method's",
        "same_sign": "The share of those pairs in which the two estimates have the same sign",
    },
    "quality": {
        "volumes": "The number of volumes that were acquired",
        "volumes_kept": "How many of them were neither discarded nor censored",
        "minutes": "How long the kept volumes last; empty if the repetition time is unknown",
        "mean_fd": "The mean framewise displacement, from the manifest or else the confounds",
        "mean_fc": "The mean over all pairs of 2 artanh of the region means' correlation. It needs "
        "20 regions",
        "reliability": "The signal's share of a region mean's variance at 6 mm, as the median "
        "over the regions",
        "flags": "The faults that voxfc found, with commas between them; empty if it found none",
        "details": "Each of those faults in words. Volumes are counted from 0, as acquired",
    },
    "paired": {"level": "The row's level of that covariate, if it is a factor"},
    "components": {"p_fwer": "The family-wise p of the whole component, not of any pair in it"},
    "networks": {"estimate": "The term's mean effect over the pairs of regions in these networks"},
    "left_out": {"roi": "The one region that it was left out of; empty for the whole analysis"},
    "motion_terms": {
        "estimate": "How head motion differs with the term, given the others",
        "se": "The standard error of that difference",
        "p": "The two-sided p-value, from the ranks of head motion",
    },
    "motion_effects": {
        f"{name}_{side}": f"{COMMON[name]}, {side} head motion in the model"
        for name in COMPARED
        for side in ("with", "without")
    },
    "sites": {name: f"{COMMON[name]}, at this site alone" for name in COMPARED}
    | {f"{name}_without": f"{COMMON[name]}, with this site left out" for name in COMPARED},
}
OWN |= {f"motion_{table}": OWN[table] for table in ("networks", "components", "omnibus")}
STATUSES = {
    "ok": "No doubt was found",
    "weak": "There is an estimate, with the doubt that the message gives",
    "not_identified": "The data cannot tell the method's correlation",
    "not_estimable": "Too few participants, or no covariance fit",
}


def _units(scales: Mapping[str, str]) -> str:
    """Name the methods' scale in ASCII, or each method's where they differ."""
    text = "; ".join(f"{scale} for {method}" for method, scale in scales.items())
    if len(set(scales.values())) == 1:
        text = next(iter(scales.values()))
    return text.replace("·", "*")


def _entry(table: str, column: str, scales: Mapping[str, str]) -> dict[str, object]:
    """Return one column's description, with its units and levels if it has any."""
    entry: dict[str, object] = {"Description": (COMMON | OWN.get(table, {}))[column] + "."}
    is_effect = column.split("_with")[0] in EFFECTS
    if column.endswith("_mm") or column == "min_distance":
        entry["Units"] = "mm"
    elif is_effect and table not in ("fitted", "curves", "motion_terms"):
        entry["Units"] = _units(scales)
    return entry | ({"Levels": STATUSES} if column == "status" else {})


def _as_text(entries: dict[str, dict[str, object]]) -> str:
    return json.dumps(entries, indent=1, ensure_ascii=False) + "\n"


def table_sidecar(table: str, columns: Iterable[str], scales: Mapping[str, str]) -> str:
    """Return the JSON that describes a table's columns. `scales` names each method's scale."""
    return _as_text({column: _entry(table, column, scales) for column in columns})


def matrix_sidecar(
    method: str, term: str, quantity: str, regions: Iterable[str], scale: str
) -> str:
    """Return the JSON that describes a region × region table of one quantity."""
    entry = _entry("coefficients", quantity, {method: scale})
    entry["Description"] = f"{quantity} of {term} by {method}, with the row's region."
    first = _entry("matrices", "roi_name", {})
    first["Description"] = f"{first['Description']} {quantity}: {COMMON[quantity]}."
    return _as_text({"roi_name": first} | {k: entry for k in regions if k != "roi_name"})
