"""A plan for one point, compiled for tiles of points."""
