"""Step 1: the fits, their tables, and which of them the data contradict."""
