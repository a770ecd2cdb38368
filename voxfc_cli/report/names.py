"""The names of regions and networks in words, where an atlas abbreviates them."""

import re
from collections.abc import Mapping, Sequence

from voxfc_cli.results import short_name

# Headings of a label table, as `plain_heading` gives them, whose cells spell a name out
FULL_NAME_COLUMNS = ("fullname", "longname", "description")
# The abbreviations of Schaefer et al. (2018). A network may have an A, B or C after its own.
NETWORKS = {
    "Vis": "visual",
    "VisCent": "central visual",
    "VisPeri": "peripheral visual",
    "SomMot": "somatomotor",
    "DorsAttn": "dorsal attention",
    "SalVentAttn": "salience/ventral attention",
    "Limbic": "limbic",
    "Cont": "control",
    "Default": "default",
    "TempPar": "temporal parietal",
}
AREAS = {
    "AntTemp": "anterior temporal cortex",
    "Aud": "auditory cortex",
    "Cent": "central cortex",
    "Cinga": "anterior cingulate cortex",
    "Cingm": "mid-cingulate cortex",
    "Cingp": "posterior cingulate cortex",
    "ExStr": "extrastriate cortex",
    "ExStrInf": "inferior extrastriate cortex",
    "ExStrSup": "superior extrastriate cortex",
    "FEF": "frontal eye field",
    "FPole": "frontal pole",
    "FrMed": "medial frontal cortex",
    "FrOper": "frontal operculum",
    "IFG": "inferior frontal gyrus",
    "Ins": "insula",
    "IPL": "inferior parietal lobule",
    "IPS": "intraparietal sulcus",
    "OFC": "orbitofrontal cortex",
    "ParMed": "medial parietal cortex",
    "ParOcc": "parieto-occipital cortex",
    "ParOper": "parietal operculum",
    "pCun": "precuneus",
    "pCunPCC": "precuneus/posterior cingulate cortex",
    "PFCd": "dorsal prefrontal cortex",
    "PFCl": "lateral prefrontal cortex",
    "PFCld": "dorsolateral prefrontal cortex",
    "PFClv": "ventrolateral prefrontal cortex",
    "PFCm": "medial prefrontal cortex",
    "PFCmp": "posterior medial prefrontal cortex",
    "PFCv": "ventral prefrontal cortex",
    "PHC": "parahippocampal cortex",
    "PostC": "postcentral cortex",
    "PrC": "precentral cortex",
    "PrCd": "dorsal precentral cortex",
    "PrCv": "ventral precentral cortex",
    "RSC": "retrosplenial cortex",
    "Rsp": "retrosplenial cortex",
    "SPL": "superior parietal lobule",
    "ST": "superior temporal cortex",
    "Striate": "striate cortex",
    "StriCal": "calcarine cortex",
    "Temp": "temporal cortex",
    "TempOcc": "temporo-occipital cortex",
    "TempPar": "temporoparietal cortex",
    "TempPole": "temporal pole",
}


def network_in_words(name: str) -> str:
    """Spell out one of Schaefer's networks, and return any other name as it is.

    >>> [network_in_words(name) for name in ("VisPeri", "DefaultA", "Reward")]
    ['peripheral visual', 'default A', 'Reward']
    """
    if name[:-1] in NETWORKS and name[-1] in "ABC":
        return f"{NETWORKS[name[:-1]]} {name[-1]}"
    return NETWORKS.get(name, name)


def region_in_words(name: str) -> str:
    """Spell out a region's name of Schaefer's kind, and return any other name as it is.

    >>> region_in_words("17Networks_LH_DefaultA_PFCm_1")
    'left medial prefrontal cortex 1 (default A network)'
    >>> region_in_words("7Networks_RH_Vis_3"), region_in_words("RH_Amygdala_1")
    ('right region 3 (visual network)', 'RH_Amygdala_1')
    """
    found = re.fullmatch(r"([LR])H_([^_]+)_(?:([^_]+)_)?(\d+)", short_name(name))
    if not found or network_in_words(found[2]) == found[2]:
        return short_name(name)
    side, area = {"L": "left", "R": "right"}[found[1]], found[3] or "region"
    return f"{side} {AREAS.get(area, area)} {found[4]} ({network_in_words(found[2])} network)"


def full_names(names: Mapping[int, str], columns: Mapping[str, Sequence[str]]) -> dict[int, str]:
    """Return each region's name in words, by its label.

    Args:
        names: The regions' own names, by label.
        columns: The label table's columns for those regions, whose full names go first.
    """
    given = next((columns[k] for k in FULL_NAME_COLUMNS if k in columns), [""] * len(names))
    both = zip(names.items(), given, strict=True)
    return {label: text or region_in_words(name) for (label, name), text in both}
