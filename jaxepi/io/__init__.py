"""Spec files and users' tables."""
