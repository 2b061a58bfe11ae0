"""Which parameters matter: designs, the sweeps over them, and indices from their results."""
