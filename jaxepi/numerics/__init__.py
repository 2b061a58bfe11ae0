"""Roots, special functions and samplers: arrays in, arrays out, no epidemiology."""
