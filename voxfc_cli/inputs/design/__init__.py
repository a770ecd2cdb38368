"""From covariates and a formula to a design matrix and its questions."""
