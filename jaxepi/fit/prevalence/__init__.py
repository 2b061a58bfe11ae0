"""A parameter from the endemic prevalence that a survey found."""
