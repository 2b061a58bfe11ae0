"""Between JAX's traces and our programs. No other code knows JAX's primitives."""
