"""Long orbits in continuous time, as stroboscopic or Poincaré maps."""
