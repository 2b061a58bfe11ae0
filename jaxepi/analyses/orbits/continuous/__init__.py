"""The attractors of differential equations, with or without delays."""
