"""One kind of model seen as another."""
