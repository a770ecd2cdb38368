"""From each person's statistics to effects, errors and tests. All of it works on arrays."""
