"""Step 1: a region's covariance, its likelihood, and checks of the fit."""
