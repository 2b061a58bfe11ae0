"""Ways to move many random runs of one parameter point forward, side by side."""
