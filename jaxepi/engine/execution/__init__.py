"""How the points run. Nothing else knows a CPU from a GPU."""
