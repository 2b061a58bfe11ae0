"""Parameters from observations over time."""
