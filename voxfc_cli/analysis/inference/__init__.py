"""Step 2: from those statistics to every method's effects."""
