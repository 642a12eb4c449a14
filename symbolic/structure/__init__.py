"""From a Model to a System: aliases, matching, index reduction, sorting and tearing."""
