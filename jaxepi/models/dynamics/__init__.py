"""A model as equations in one vector. Each kind supplies its own, and analyses see no difference."""
