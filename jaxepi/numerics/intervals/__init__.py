"""Interval arithmetic: bounds that hold for every value of an argument in a range."""
