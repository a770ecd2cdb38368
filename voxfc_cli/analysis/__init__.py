"""One analysis, from its statistics to its tables and warnings. It needs no run folder."""
