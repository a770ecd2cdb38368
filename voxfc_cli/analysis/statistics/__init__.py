"""Step 2's inputs: each row's statistics of each pair, kept for the next formula."""
