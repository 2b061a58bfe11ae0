"""Parameters from the final sizes of outbreaks."""
