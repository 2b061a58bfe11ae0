"""Numbers that sum up a whole epidemic, reduced as it runs."""
