"""A traced function in, a kernel out. Nothing here knows of sweeps or epidemics."""
