"""Read a model from its traced computation: its mistakes, its structure and its identity."""
