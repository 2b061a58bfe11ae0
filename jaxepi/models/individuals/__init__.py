"""The parts of the stochastic kinds, which count whole individuals."""
