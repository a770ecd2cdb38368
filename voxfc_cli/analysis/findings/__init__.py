"""From effects to the tables, warnings and summary that people read."""
