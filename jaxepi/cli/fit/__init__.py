"""`jaxepi fit` and its three methods."""
