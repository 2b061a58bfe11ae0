"""Where results go: a Dataset in memory, or a store."""
