"""What was observed, and how it scatters around the state: the same for every method of fitting."""
