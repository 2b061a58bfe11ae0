"""Checks on what a user gives to define a model, and on what its functions return."""
