"""Age groups and places: labelled arrays as states and parameters."""
