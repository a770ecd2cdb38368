"""Outside formats in, plain arrays and tables out."""
