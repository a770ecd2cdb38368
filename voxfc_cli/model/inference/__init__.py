"""From solved equations to SEs, degrees of freedom, p-values and verdicts."""

from voxfc_cli.model.inference.significance import benjamini_hochberg, t_test, wald_test

__all__ = ["benjamini_hochberg", "t_test", "wald_test"]
