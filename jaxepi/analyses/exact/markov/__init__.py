"""A model in whole individuals as a Markov chain on listed states, for the exact distributions."""
