"""Curves on which n equations in n + 1 unknowns hold, and the special points along them."""
