"""Read outside formats into plain arrays and tables."""
