"""Random numbers, and exact draws from counting distributions."""
