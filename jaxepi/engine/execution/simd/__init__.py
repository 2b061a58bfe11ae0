"""A plan for one point, compiled for the CPU with one point in each lane of its vectors.

XLA makes a loop over memory for each value of each step. Here a few points run from start to end
in registers, and only those few wait for a point that needs a longer search.
"""
