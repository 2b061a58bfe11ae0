"""Which points a sweep has."""
