"""Where a model comes to rest: equilibria, their stability, and where that changes."""
