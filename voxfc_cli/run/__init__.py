"""The run folder: its artifacts, and which of them are up to date."""
