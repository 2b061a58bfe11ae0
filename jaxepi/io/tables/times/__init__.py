"""Dates, weeks and months, and what a column of them means."""
