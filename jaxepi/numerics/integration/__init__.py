"""Differential equations: along their paths, and to where they come to rest."""
