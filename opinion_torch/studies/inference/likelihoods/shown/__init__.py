"""Studies that record the opinions that each person saw."""
