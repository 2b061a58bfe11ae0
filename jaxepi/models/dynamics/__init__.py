"""A model as equations in one vector. Each kind supplies its own; analyses see no difference."""
