"""Ways to move one random run forward. The engine puts runs side by side."""
