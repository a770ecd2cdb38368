"""How each method did over a study's replicates."""

import numpy as np
import pandas as pd

from voxfc_cli.simulation.replicate import VARIANTS
from voxfc_cli.simulation.scenarios import ALL, TERMS


def summarise(replicates: pd.DataFrame) -> pd.DataFrame:
    """One row per scenario, method and term. Replicates with no estimate are counted apart."""
    keys = ["scenario", "method", "term"]
    order = {name: place for place, name in enumerate([*ALL, *VARIANTS, *TERMS])}
    groups = sorted(
        replicates.groupby(keys), key=lambda g: [(order.get(k, len(order)), k) for k in g[0]]
    )
    return pd.DataFrame(dict(zip(keys, names, strict=True)) | _describe(g) for names, g in groups)


def _describe(group: pd.DataFrame) -> dict[str, float]:
    done = group.dropna(subset=["estimate", "se"])
    error, count = done.estimate - done.truth, max(len(done), 1)
    coverage, rejection = (error.abs() <= done.half_width).mean(), (done.p < 0.05).mean()
    return {
        "truth": group.truth.iloc[0],
        "replicates": len(done),
        "failed": len(group) - len(done),
        "bias": error.mean(),
        "bias_se": error.std() / np.sqrt(count),
        "mean_se": done.se.mean(),
        "empirical_sd": error.std(),
        "rmse": np.sqrt((error**2).mean()),
        "rmse_paper": np.hypot(error.mean(), done.se.mean()),
        "coverage": coverage,
        "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
        "rejection_rate": rejection,
        "rejection_se": np.sqrt(rejection * (1 - rejection) / count),
        "mean_se_analytic": done.se_analytic.mean(),
        "mean_clipped": done.n_clipped.mean(),
        "homogeneity_warning_rate": group.homogeneity_warning.mean(),
        "seconds": group.seconds.mean(),
    }
