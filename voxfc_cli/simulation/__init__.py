"""Simulated cohorts with a known truth, and the studies of bias and coverage built on them."""
