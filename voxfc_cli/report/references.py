"""The works that a methods paragraph may cite."""

import re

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
