"""Posterior distributions, for any likelihood."""
