"""Long orbits in discrete time, as return maps."""
