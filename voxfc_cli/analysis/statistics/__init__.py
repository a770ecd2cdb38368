"""Step 2's inputs: each participant's statistics of each pair, kept for the next formula."""
