"""Constrained minima within a box, written out so that the search runs across points."""
