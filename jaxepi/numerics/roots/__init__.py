"""Roots of one equation in a bracket or over an interval, and of systems."""
