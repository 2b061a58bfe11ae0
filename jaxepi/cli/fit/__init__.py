"""`jaxepi fit` and its kinds of data."""
